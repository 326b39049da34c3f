"""Barriers: terms (value, gradient, longest step) and the forms of their factored Hessian."""
