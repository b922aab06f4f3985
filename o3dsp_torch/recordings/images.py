"""Ordinary images, one at a time: from a picture, a folder of pictures, a video or an array file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence, UnidentifiedImageError

from ..errors import InputError, require
from .readers.containers import read_array

_VIDEOS = {".mp4", ".mkv", ".avi", ".mov", ".webm"}
_PICTURES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".bmp", ".pgm", ".ppm", ".webp"}


def _in_order(file: Path) -> list[str]:
    """So that 2.png comes before 10.png. A fraction, as in a stamp, keeps its digits' places."""
    return [
        part.zfill(30) if part.isdigit() else part for part in re.split(r"(\.\d+|\d+)", file.name.lower())
    ]


def each_image(path: str | Path, in_colour: bool = False) -> Iterator[np.ndarray]:
    """As stored: (H, W) grey values, or with `in_colour` (H, W, 3) bytes where they have colours."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.is_dir():
        files = (x for x in path.iterdir() if x.suffix.lower() in _PICTURES | {".npy"} and x.name[0] != ".")
        for file in sorted(files, key=_in_order):
            yield from each_image(file, in_colour)
    elif path.suffix.lower() in _VIDEOS:
        av = require("av", "video")
        try:
            with av.open(str(path)) as video:
                for frame in video.decode(video=0):
                    grey = "gray16le" if frame.format.components[0].bits > 8 else "gray"
                    yield frame.to_ndarray(format="rgb24" if in_colour else grey)
        except (av.FFmpegError, IndexError) as error:
            raise InputError(f"{path} is not a readable video ({error}); export it again") from error
    elif path.suffix.lower() in _PICTURES:
        try:
            with Image.open(path) as picture:
                for page in ImageSequence.Iterator(picture):
                    is_deep = page.mode[0] in "IF"
                    yield np.asarray(page if is_deep else page.convert("RGB" if in_colour else "F"))
        except (UnidentifiedImageError, OSError, Image.DecompressionBombError) as error:
            raise InputError(f"{path} is not a readable picture ({error}); export it again") from error
    else:
        array = read_array(path)
        yield from [array] if array.ndim < 3 or (in_colour and array.shape[2:] == (3,)) else array


def as_guide(image: np.ndarray) -> np.ndarray:
    """(channels, H, W) from 0 to 1. Values that are no bytes are scaled by the brightest."""
    if image.ndim not in (2, 3):
        raise InputError(f"an image must be (H, W) or (H, W, 3), got {image.shape}")
    values = np.nan_to_num(np.moveaxis(np.atleast_3d(image), 2, 0).astype(np.float32), posinf=0)
    return values / (255 if image.dtype == np.uint8 else max(values.max(), 1))


def survey(path: str | Path) -> tuple[int, tuple[int, ...]]:
    """How many images there are, and their one (H, W)."""
    sizes = [image.shape[:2] for image in each_image(path, in_colour=True)]
    if len(set(sizes)) != 1:
        raise InputError(f"{path} must hold one or more images of one size, got sizes {sorted(set(sizes))}")
    return len(sizes), sizes[0]
