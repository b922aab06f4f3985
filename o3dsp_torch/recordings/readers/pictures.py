"""PNG pictures, which serve as masks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ..options import ReadOptions
from ..variables import UNNAMED


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"\x89PNG")


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    with Image.open(path) as picture:
        return {UNNAMED: np.asarray(picture.convert("F"))}
