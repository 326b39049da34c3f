\* plan *\
Maximize
OBJ: 0.5 e1 + 0.001 fixed + 1.25 inflow + 3 make_0_ + 2 make_1,a_
 - 4 nano.open - ship(a_b)
Subject To
band: fixed + make_0_ - make_1,a_ <= 6
band_low: fixed + make_0_ - make_1,a_ >= 1
info: - 0.25 inflow + nano.open + ship(a_b) = 0.5
limit_0_: inflow + make_0_ + 2 make_1,a_ - 3 nano.open <= 12
need_a,1__low: e1 + make_1,a_ + ship(a_b) >= -3
Bounds
 -inf <= e1 <= -2
 fixed = 2.5
 0 <= inflow
 -1 <= make_1,a_ <= 4
 ship(a_b) free
Generals
inflow
Binaries
nano.open
End
