\ENCODING=ISO-8859-1
\Problem name: 

Maximize
 obj1: 3 make(0)#0 + 2 make(1,a)#1 - ship(adb)#2 + 0.5 _e1#3 + 1.25 inflow#4
       - 4 nano.open#5 + 0.001 fixed#6 + 7
Subject To
 limit(0)#0:  make(0)#0 + 2 make(1,a)#1 + inflow#4 - 3 nano.open#5 <= 12
 need(a,1)#1: make(1,a)#1 + ship(adb)#2 + _e1#3 >= -3
 band#2:      make(0)#0 - make(1,a)#1 + fixed#6 - Rgband#2  = 1
 info#3:      ship(adb)#2 - 0.25 inflow#4 + nano.open#5  = 0.5
Bounds
-1 <= make(1,a)#1 <= 4
      ship(adb)#2 Free
 -Inf <= _e1#3 <= -2
      inflow#4 >= 0
 0 <= nano.open#5 <= 1
      fixed#6 = 2.5
 0 <= Rgband#2 <= 5
Generals
 inflow#4  nano.open#5 
End
