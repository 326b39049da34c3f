* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME plan
OBJSENSE
 MAX
ROWS
 N  gain
 L  c_u__limit(0)__
 G  c_l__need(a_1)__
 G  r_l_band_
 L  r_u_band_
 E  c_e_info_
 E  c_e_ONE_VAR_CONSTANT
COLUMNS
     _make(0)_ gain 3
     _make(0)_ c_u__limit(0)__ 1
     _make(0)_ r_l_band_ 1
     _make(0)_ r_u_band_ 1
     _make(1_a)_ gain 2
     _make(1_a)_ c_u__limit(0)__ 2
     _make(1_a)_ c_l__need(a_1)__ 1
     _make(1_a)_ r_l_band_ -1
     _make(1_a)_ r_u_band_ -1
     _ship(a_b)_ gain -1
     _ship(a_b)_ c_l__need(a_1)__ 1
     _ship(a_b)_ c_e_info_ 1
     e1 gain 0.5
     e1 c_l__need(a_1)__ 1
     inflow gain 1.25
     inflow c_u__limit(0)__ 1
     inflow c_e_info_ -0.25
     _nano_open_ gain -4
     _nano_open_ c_u__limit(0)__ -3
     _nano_open_ c_e_info_ 1
     fixed gain 0.001
     fixed r_l_band_ 1
     fixed r_u_band_ 1
     ONE_VAR_CONSTANT gain 7
     ONE_VAR_CONSTANT c_e_ONE_VAR_CONSTANT 1
RHS
     RHS c_u__limit(0)__ 12
     RHS c_l__need(a_1)__ -3
     RHS r_l_band_ 1
     RHS r_u_band_ 6
     RHS c_e_info_ 0.5
     RHS c_e_ONE_VAR_CONSTANT 1
BOUNDS
 LO BOUND _make(0)_ 0
 LO BOUND _make(1_a)_ -1
 UP BOUND _make(1_a)_ 4
 FR BOUND _ship(a_b)_
 MI BOUND e1
 UP BOUND e1 -2
 LI BOUND inflow 0
 UI BOUND inflow 10E20
 LI BOUND _nano_open_ 0
 UI BOUND _nano_open_ 1
 LO BOUND fixed 2.5
 UP BOUND fixed 2.5
ENDATA
