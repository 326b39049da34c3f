"""Sparse factorisations on the host, and the plans that a device follows."""
