"""The error for problems that a user can fix, which the command line shows as a single line."""

import importlib
import json
import re
import shlex
import sys
from importlib import metadata
from types import ModuleType


class InputError(ValueError):
    """A file or a setting cannot be used. The message names the cause and the remedy."""


def how_to_install(extra: str) -> str:
    """A command that suits this install, be it from a checkout, a wheel or a git URL."""
    try:
        package = metadata.distribution("o3dsp-torch")
    except metadata.PackageNotFoundError:  # run from its source tree
        return f'in the checkout, run: pip install ".[{extra}]"'
    pairs = (line.partition(";") for line in package.requires or ())
    needs = [name.strip() for name, _, marker in pairs if re.search(rf"extra == ['\"]{extra}['\"]", marker)]
    pip = (
        "uv pip install --python {}"
        if "uv" in (package.read_text("INSTALLER") or "")
        else "{} -m pip install"
    )
    command = f"run: {pip.format(shlex.quote(sys.executable))} {shlex.join(needs)}"
    in_checkout = "dir_info" in json.loads(package.read_text("direct_url.json") or "{}")
    return f'{command} (or in the checkout: pip install ".[{extra}]")' if in_checkout else command


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which is missing ({error}); {how_to_install(extra)}"
        ) from error
