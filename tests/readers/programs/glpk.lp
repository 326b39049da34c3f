\* Problem: Unknown *\

Maximize
 obj: + 3 make(0) + 2 make(1,a) - ship(a/b) + 0.5 e1 + 1.25 inflow
 - 4 nano.open + 0.001 fixed
\* constant term = 7 *\

Subject To
 limit(0): - 3 nano.open + inflow + 2 make(1,a) + make(0) <= 12
 need(a,1): + e1 + ship(a/b) + make(1,a) >= -3
 band: + fixed - make(1,a) + make(0) - ~r_3 = 1
 info: + nano.open - 0.25 inflow + ship(a/b) = 0.5

Bounds
 0 <= ~r_3 <= 5
 -1 <= make(1,a) <= 4
 ship(a/b) free
 -Inf <= e1 <= -2
 0 <= nano.open <= 1
 fixed = 2.5

Generals
 inflow
 nano.open

End
