"""Hard convex constraints for optax, without projections."""

import importlib as _importlib
import typing as _typing

# The names load on first use, so that the command answers before JAX has taken seconds to import.
if _typing.TYPE_CHECKING:
    from jbarons._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jbarons._api")
            globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'jbarons' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
