\* Source Pyomo model name=plan *\

max 
gain:
+7 ONE_VAR_CONSTANT
+3 _make(0)_
+2 _make(1_a)_
-1 _ship(a_b)_
+0.5 e1
+1.25 inflow
-4 _nano_open_
+0.001 fixed

s.t.

c_u__limit(0)__:
+1 _make(0)_
+2 _make(1_a)_
+1 inflow
-3 _nano_open_
<= 12

c_l__need(a_1)__:
+1 _make(1_a)_
+1 _ship(a_b)_
+1 e1
>= -3

r_l_band_:
+1 _make(0)_
-1 _make(1_a)_
+1 fixed
>= 1

r_u_band_:
+1 _make(0)_
-1 _make(1_a)_
+1 fixed
<= 6

c_e_info_:
+1 _ship(a_b)_
-0.25 inflow
+1 _nano_open_
= 0.5

bounds
   1 <= ONE_VAR_CONSTANT <= 1
   0 <= _make(0)_ <= +inf
   -1 <= _make(1_a)_ <= 4
   -inf <= _ship(a_b)_ <= +inf
   -inf <= e1 <= -2
   0 <= inflow <= +inf
   0 <= _nano_open_ <= 1
   2.5 <= fixed <= 2.5
general
  inflow
  _nano_open_
end
