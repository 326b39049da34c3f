* ENCODING=ISO-8859-1
NAME          
ROWS
 N  obj1     
 L  limit[0] 
 G  need[a,1]
 G  band     
 E  info     
COLUMNS
    make[0]    obj1                            -3
    make[0]    limit[0]                         1
    make[0]    band                             1
    make[1,a]  obj1                            -2
    make[1,a]  limit[0]                         2
    make[1,a]  need[a,1]                        1
    make[1,a]  band                            -1
    ship(a/b)  obj1                             1
    ship(a/b)  need[a,1]                        1
    ship(a/b)  info                             1
    e1         obj1                          -0.5
    e1         need[a,1]                        1
    MARK0000  'MARKER'                 'INTORG'
    inflow     obj1                         -1.25
    inflow     limit[0]                         1
    inflow     info                         -0.25
    nano.open  obj1                             4
    nano.open  limit[0]                        -3
    nano.open  info                             1
    MARK0001  'MARKER'                 'INTEND'
    fixed      obj1                        -0.001
    fixed      band                             1
RHS
    rhs        obj1                            -7
    rhs        limit[0]                        12
    rhs        need[a,1]                       -3
    rhs        band                             1
    rhs        info                           0.5
RANGES
    rng        band                             5
BOUNDS
 LO bnd        make[1,a]                       -1
 UP bnd        make[1,a]                        4
 FR bnd        ship(a/b)
 MI bnd        e1       
 UP bnd        e1                              -2
 LI bnd        inflow     0
 UP bnd        nano.open                        1
 FX bnd        fixed                          2.5
ENDATA
