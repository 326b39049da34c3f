\ Model plan
\ LP format - for model browsing. Use MPS format to capture full model detail.
Maximize
  3 make[0] + 2 make[1,a] - ship(a/b) + 0.5 e1 + 1.25 inflow - 4 nano.open
   + 0.001 fixed + 7 Constant
Subject To
 limit[0]: make[0] + 2 make[1,a] + inflow - 3 nano.open <= 12
 need[a,1]: make[1,a] + ship(a/b) + e1 >= -3
 band: make[0] - make[1,a] + fixed + Rgband = 6
 info: ship(a/b) - 0.25 inflow + nano.open = 0.5
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 -1 <= make[1,a] <= 4
 ship(a/b) free
 -infinity <= e1 <= -2
 nano.open <= 1
 fixed = 2.5
 Rgband <= 5
 Constant = 1
Generals
 inflow nano.open
End
