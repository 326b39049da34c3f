"""The optax face: pytrees, dtypes and step sizes."""
