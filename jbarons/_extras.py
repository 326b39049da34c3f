"""Imports of the packages in the ``cli`` extra, with a message where one is missing."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    """Imports ``module``, or raises an ImportError that names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the 'cli' extra: "
            'run pip install ".[cli]" in the jbarons folder'
        ) from error
