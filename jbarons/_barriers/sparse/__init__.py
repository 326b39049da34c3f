"""Sparse rows, and their Hessian factored in plain JAX."""
