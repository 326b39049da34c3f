* Problem:
* Class:      MIP
* Rows:       4
* Columns:    7 (2 integer, 1 binary)
* Non-zeros:  13
* Format:     Fixed MPS
*
NAME
ROWS
 N  R0000000
 L  limit[0]
 G  R0000002
 E  band
 E  info
COLUMNS
    make[0]   R0000000             3   band                 1
    make[0]   limit[0]             1
    C0000002  R0000000             2   band                -1
    C0000002  R0000002             1   limit[0]             2
    C0000003  R0000000            -1   info                 1
    C0000003  R0000002             1
    e1        R0000000           0.5   R0000002             1
    M0000001  'MARKER'                 'INTORG'
    inflow    R0000000          1.25   info             -0.25
    inflow    limit[0]             1
    C0000006  R0000000            -4   info                 1
    C0000006  limit[0]            -3
    M0000002  'MARKER'                 'INTEND'
    fixed     R0000000  1.0000000E-3   band                 1
RHS
    RHS1      R0000000             7   limit[0]            12
    RHS1      R0000002            -3   band                 1
    RHS1      info               0.5
RANGES
    RNG1      band                 5
BOUNDS
 LO BND1      C0000002            -1
 UP BND1      C0000002             4
 FR BND1      C0000003
 MI BND1      e1      
 UP BND1      e1                  -2
 PL BND1      inflow  
 UP BND1      C0000006             1
 FX BND1      fixed              2.5
ENDATA
