*SENSE:Maximize
NAME          plan
ROWS
 N  OBJ
 L  limit_0_
 G  need_a,1__low
 G  band_low
 L  band
 E  info
COLUMNS
    e1        need_a,1__low   1.000000000000e+00
    e1        OBJ        5.000000000000e-01
    fixed     band_low   1.000000000000e+00
    fixed     band       1.000000000000e+00
    fixed     OBJ        1.000000000000e-03
    MARK      'MARKER'                 'INTORG'
    inflow    limit_0_   1.000000000000e+00
    inflow    info      -2.500000000000e-01
    inflow    OBJ        1.250000000000e+00
    MARK      'MARKER'                 'INTEND'
    make_0_   limit_0_   1.000000000000e+00
    make_0_   band_low   1.000000000000e+00
    make_0_   band       1.000000000000e+00
    make_0_   OBJ        3.000000000000e+00
    make_1,a_  limit_0_   2.000000000000e+00
    make_1,a_  need_a,1__low   1.000000000000e+00
    make_1,a_  band_low  -1.000000000000e+00
    make_1,a_  band      -1.000000000000e+00
    make_1,a_  OBJ        2.000000000000e+00
    MARK      'MARKER'                 'INTORG'
    nano.open  limit_0_  -3.000000000000e+00
    nano.open  info       1.000000000000e+00
    nano.open  OBJ       -4.000000000000e+00
    MARK      'MARKER'                 'INTEND'
    ship(a_b)  need_a,1__low   1.000000000000e+00
    ship(a_b)  info       1.000000000000e+00
    ship(a_b)  OBJ       -1.000000000000e+00
RHS
    RHS       limit_0_   1.200000000000e+01
    RHS       need_a,1__low  -3.000000000000e+00
    RHS       band_low   1.000000000000e+00
    RHS       band       6.000000000000e+00
    RHS       info       5.000000000000e-01
BOUNDS
 MI BND       e1      
 UP BND       e1        -2.000000000000e+00
 FX BND       fixed      2.500000000000e+00
 LO BND       inflow     0.000000000000e+00
 LO BND       make_1,a_  -1.000000000000e+00
 UP BND       make_1,a_   4.000000000000e+00
 BV BND       nano.open
 FR BND       ship(a_b)
ENDATA
