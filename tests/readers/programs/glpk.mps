* Problem:
* Class:      MIP
* Rows:       4
* Columns:    7 (2 integer, 1 binary)
* Non-zeros:  13
* Format:     Free MPS
*
NAME
ROWS
 N R0000000
 L limit[0]
 G need[a,1]
 E band
 E info
COLUMNS
 make[0] R0000000 3 band 1
 make[0] limit[0] 1
 make[1,a] R0000000 2 band -1
 make[1,a] need[a,1] 1 limit[0] 2
 ship(a/b) R0000000 -1 info 1
 ship(a/b) need[a,1] 1
 e1 R0000000 0.5 need[a,1] 1
 M0000001 'MARKER' 'INTORG'
 inflow R0000000 1.25 info -0.25
 inflow limit[0] 1
 nano.open R0000000 -4 info 1
 nano.open limit[0] -3
 M0000002 'MARKER' 'INTEND'
 fixed R0000000 1.0000000E-3 band 1
RHS
 RHS1 R0000000 7 limit[0] 12
 RHS1 need[a,1] -3 band 1
 RHS1 info 0.5
RANGES
 RNG1 band 5
BOUNDS
 LO BND1 make[1,a] -1
 UP BND1 make[1,a] 4
 FR BND1 ship(a/b)
 MI BND1 e1
 UP BND1 e1 -2
 PL BND1 inflow
 UP BND1 nano.open 1
 FX BND1 fixed 2.5
ENDATA
