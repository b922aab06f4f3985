"""The error for problems that a user can fix, which the command line shows as a single line."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file or a setting cannot be used. The message names the cause and the remedy."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which is missing ({error}); "
            f'in a checkout of o3dsp_torch, run: pip install ".[{extra}]"'
        ) from error
