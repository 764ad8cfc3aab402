"""The libraries that only some formats need."""

import importlib
from types import ModuleType

from frailtyfit.core.errors import InputError


def format_library(module: str, files: str) -> ModuleType:
    """Import the library that reads these files, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{files} files need an extra: pip install "frailtyfit[formats]".'
        ) from None
