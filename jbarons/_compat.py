"""All that differs between the versions of JAX that we support, and between their backends."""

from typing import Any

import jax
import jax.experimental

# It left jax.experimental in JAX 0.8.
enable_x64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def host_device() -> Any:
    """The CPU, or the default device where JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]
