NAME plan
OBJSENSE MAX
ROWS
 N  OBJ
 L  limit[0]
 G  need[a,1]
 E  band    
 E  info    
COLUMNS
    make[0]   OBJ       3
    make[0]   limit[0]  1
    make[0]   band      1
    make[1,a]  OBJ       2
    make[1,a]  limit[0]  2
    make[1,a]  need[a,1]  1
    make[1,a]  band      -1
    ship(a/b)  OBJ       -1
    ship(a/b)  need[a,1]  1
    ship(a/b)  info      1
    e1        OBJ       0.5
    e1        need[a,1]  1
    MARKER    'MARKER'                 'INTORG'
    inflow    OBJ       1.25
    inflow    limit[0]  1
    inflow    info      -0.25
    nano.open  OBJ       -4
    nano.open  limit[0]  -3
    nano.open  info      1
    MARKER    'MARKER'                 'INTEND'
    fixed     OBJ       0.001
    fixed     band      1
    Rgband    band      1
RHS
    RHS1      OBJ       -7
    RHS1      limit[0]  12
    RHS1      need[a,1]  -3
    RHS1      band      6
    RHS1      info      0.5
BOUNDS
* Note: variable lower bounds are 0 unless specified otherwise
 LO BND1      make[1,a]  -1
 UP BND1      make[1,a]  4
 FR BND1      ship(a/b)
 MI BND1      e1      
 UP BND1      e1        -2
 LI BND1      inflow    0
 UP BND1      nano.open  1
 FX BND1      fixed     2.5
 UP BND1      Rgband    5
ENDATA
