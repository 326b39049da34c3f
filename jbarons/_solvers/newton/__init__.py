"""Newton's method with a lazily refreshed Hessian, for sets with no closed form."""
