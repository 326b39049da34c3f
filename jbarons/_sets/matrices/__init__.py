"""Sets of matrices that limit a spectrum, each with a solver that forms no Hessian."""
