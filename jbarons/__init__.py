"""Hard convex constraints for optax, without projections."""
