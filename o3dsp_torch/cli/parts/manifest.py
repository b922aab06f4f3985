"""The record of what a verb wrote into a folder: the first line of its config file there."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path

from ...atomic import atomic_path
from ...errors import InputError

VERSION = 2
_WROTE = "# wrote: "
# Version 1 listed only the names of these folders, so its files in them are told by their own names.
_IN_FOLDERS = {
    "ply": ("[0-9]" * 10 + ".ply",),
    "depth": ("[0-9]" * 10 + ".png",),
    "bag": ("metadata.yaml", "bag.mcap"),
    "tensorboard": ("events.out.tfevents.*",),
}
_TRAINED = ["model.ckpt", "last.ckpt", "metrics.json", "tensorboard"]


def _is_finished_training(path: Path, text: str) -> bool:
    """Version 1 listed nothing for a training run. It saved the whole config, and at last the model."""
    whole = (
        text.startswith("learning:\n") and "\n  refractive_index: " in text and "\n  clutter: " not in text
    )
    return whole and path.with_name("model.ckpt").is_file()


def digest(path: Path) -> str:
    hashed = hashlib.sha256()
    with path.open("rb") as file:
        while data := file.read(2**22):
            hashed.update(data)
    return hashed.hexdigest()[:16]


@dataclass
class Manifest:
    # By path in the folder: digests, or none for any.
    files: dict[str, list[str]] = field(default_factory=dict)
    whole: bool = False  # the files include all of one run's results
    config: str = ""  # that run's, as YAML

    @classmethod
    def read(cls, path: Path) -> "Manifest | None":
        """None if the file is not one of ours."""
        if not path.is_file():
            return None
        text = path.read_text("utf-8", "replace")
        if path.name == "train_config.yaml" and _is_finished_training(path, text):
            text = f"{_WROTE}{json.dumps(_TRAINED)}\n{text}"
        first, _, config = text.partition("\n")
        try:
            record = json.loads(first.removeprefix(_WROTE)) if first.startswith(_WROTE) else None
        except ValueError:
            return None
        if isinstance(record, list):
            names = [str(name) for name in record]
            inside = [
                (name, pattern) for name in names for pattern in _IN_FOLDERS.get(name.split("-")[0], ())
            ]
            names += [
                f"{name}/{file.name}"
                for name, pattern in inside
                for file in (path.parent / name).glob(pattern)
            ]
            return cls({name: [] for name in names}, True, config)
        if not isinstance(record, dict) or not isinstance(record.get("files"), dict):
            return None
        if record.get("version") != VERSION:
            raise InputError(f"{path} is of a newer format; upgrade o3dsp_torch, or choose another out=")
        return cls(record["files"], bool(record.get("whole")), config)

    def write(self, path: Path) -> None:
        record = json.dumps({"version": VERSION, "whole": self.whole, "files": self.files})
        with atomic_path(path) as temporary:
            temporary.write_text(f"{_WROTE}{record}\n{self.config}", "utf-8", "backslashreplace")

    def untouched(self, folder: Path) -> dict[str, list[str]]:
        """Its files that are in `folder`, as they were written."""

        def holds(path: Path, digests: list[str]) -> bool:
            inside = path.resolve().is_relative_to(folder.resolve()) and not path.is_symlink()
            return inside and path.is_file() and (not digests or digest(path) in digests)

        return {name: digests for name, digests in self.files.items() if holds(folder / name, digests)}
