"""A folder of recordings with their truths, as one source of clips."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import InputError
from .clips import Clip, RecordedClips
from .modules import SPLITS

_WITHHELD = 4  # one in so many recordings is only validated on
_OPEN = 8  # recordings at once


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def _stem(path: Path) -> str:
    return Path(path.name.casefold().removesuffix(".gz")).stem


def _is_truth(path: Path) -> bool:
    return _stem(path).endswith((".truth", "_truth", "-truth"))


def _name(path: Path) -> str:
    """`room.json.gz`, `room.npy` and `room_truth.npy` are all of `room`."""
    return _stem(path)[: -len("_truth")] if _is_truth(path) else _stem(path)


def paired(recordings: Path, truths: Path) -> list[tuple[Path, Path]]:
    """Each recording with the truth of its name. In one folder, a truth's name ends in `_truth`."""
    if not recordings.is_dir():
        raise InputError(f"data.truth is a folder, so data.path must be one of recordings, not {recordings}")
    together, known = recordings.samefile(truths), dict[str, list[Path]]()
    for path in _files(truths):
        if not together or _is_truth(path):
            known.setdefault(_name(path), []).append(path)
    pairs = []
    for path in (x for x in _files(recordings) if not _is_truth(x) and not x.samefile(truths)):
        if len(found := known.get(_name(path), [])) != 1:
            raise InputError(
                f"{path} needs one truth in {truths}, and has {len(found)}; name it {_name(path)}_truth.npy, "
                "or move the recording away"
            )
        pairs.append((path, found[0]))
    if not pairs:
        raise InputError(f"{recordings} holds no recording; give the folder that does")
    return pairs


class CollectedClips:
    """`open` takes a recording, its truth, and whether it is to be split for validation."""

    def __init__(
        self, pairs: list[tuple[Path, Path]], open: Callable[[Path, Path, bool], RecordedClips]
    ) -> None:
        is_split = len(pairs) < _WITHHELD
        self._open = lru_cache(_OPEN)(lambda pair: open(pair[0], pair[1], is_split))
        withheld = pairs[_WITHHELD - 1 :: _WITHHELD]
        self._training, self._validation = [x for x in pairs if x not in withheld], withheld or pairs
        for pair in pairs:  # so that a bad file stops the run at once
            try:
                self._open(pair)
            except InputError as error:
                raise InputError(f"{pair[0].name}: {error}") from error

    def __call__(self, seed: tuple[int, ...]) -> Clip:
        pairs = self._training if seed[1] == SPLITS["train"] else self._validation
        return self._open(pairs[np.random.default_rng((*seed, 1)).integers(len(pairs))])(seed)
