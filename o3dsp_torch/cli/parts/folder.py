"""The output folder: results move into it only when they are complete."""

import itertools
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ...atomic import remove
from ...errors import InputError
from ...terminal import say
from .. import signals
from ..config import INPUT_KEYS
from ..schema import Writing
from .manifest import Manifest, digest

_STAGE, _LOCK = ".partial-", ".o3dsp-lock"


def out_path(config: Writing) -> Path:
    return Path(str(config.out)).expanduser()


def _inputs(config: Writing) -> set[Path]:
    """The files that the settings name, with or without a `:VARIABLE`."""
    names = (OmegaConf.select(config, key) for key in INPUT_KEYS)
    given = {
        part for name in names if isinstance(name, str) for part in (name, name.rpartition(":")[0]) if part
    }
    return {Path(name).expanduser().resolve() for name in given}


def _claim(lock: Any, unknown: bool = False) -> bool:
    """Take a lock that is freed when its process dies. Windows will not delete an open file anyway."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            return unknown
    return True


@contextmanager
def sole_use(out: Path) -> Iterator[None]:
    """For a verb that works in `out` itself, where a second one would take its files for a killed run's."""
    is_new, path = not out.exists(), out / _LOCK
    _check_is_folder(out)
    out.mkdir(parents=True, exist_ok=True)
    with path.open("a") as lock:
        # Its holder may have removed the file since it was opened.
        if not (_claim(lock, unknown=True) and os.fstat(lock.fileno()).st_nlink):
            raise InputError(f"another run is at work in {out}; wait for it, stop it, or choose another out=")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                if is_new:
                    out.rmdir()


def _check_is_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give out= a folder")


def _first_free(name: str, is_free: Callable[[str], bool]) -> str:
    path = Path(name)
    others = (path.with_name(f"{path.stem}-{k}{path.suffix}").as_posix() for k in itertools.count(1))
    return next(filter(is_free, itertools.chain([name], others)))


class Results:
    """What one verb may write into `config.out`.

    Creating this refuses earlier results unless `overwrite` is set. Even then, a file is replaced only if
    an earlier run recorded it, it has not changed since, and it is no input. A result whose name is taken
    gets another. A run that is resumed gives the time when it was `begun`, so that its own files are kept.
    """

    _record: Path | None  # the config file whose first line says what is ours

    def __init__(
        self, config: Writing, verb: str, patterns: Sequence[str], begun: float | None = None
    ) -> None:
        self._config, self.out, self._verb = config, out_path(config), verb
        self.folder = self.out  # where the results go
        _check_is_folder(self.out)
        records = (
            (path, Manifest.read(path))
            for path in sorted(self.out.glob(f"{verb}_config*.yaml"), reverse=True)
        )
        self._record, self._earlier = next(((path, x) for path, x in records if x), (None, Manifest()))
        self.inputs, self._begun, self._moved = _inputs(config), begun, dict[str, str]()
        self.ours = {
            name: x for name, x in self._earlier.untouched(self.out).items() if not self._is_input(name)
        }
        found = [path for pattern in (*patterns, f"{verb}_config.yaml") for path in self.out.glob(pattern)]
        found = [
            x
            for x in found
            if x.is_file() and x != self._record and x.relative_to(self.out).as_posix() not in self.ours
        ]
        found = [self._record] if self._record and self._earlier.whole else found
        if found and begun is None and not config.overwrite:
            raise InputError(
                f"{self.out} already holds results ({found[0].name}); "
                "choose another out=, or add overwrite=true"
            )

    def _is_input(self, name: str) -> bool:
        path = (self.out / name).resolve()
        return not self.inputs.isdisjoint([path, *path.parents[: name.count("/")]])

    def path_of(self, name: str) -> Path:
        """Where a result went."""
        return self.folder / self._moved.get(name, name)

    def was(self, path: Path, name: str) -> bool:
        """Whether it is the earlier result `name`, in its place or moved."""
        if path == self.out / name or (digests := self._earlier.files.get(name)) is None:
            return path.name == name and name in self.ours
        return digest(path) in digests if digests else name not in self.ours  # version 1 kept no digests

    def keep_apart(self) -> None:
        """What is staged is incomplete, so it gets a new folder that says so, and replaces nothing."""
        self.folder = self.out / _first_free("partial", lambda name: not os.path.lexists(self.out / name))

    @contextmanager
    def staged(self, also_wrote: Sequence[str] = ()) -> Iterator[Path]:
        """A hidden folder to write results into. On success they replace the earlier ones.

        `also_wrote` are patterns for what the run writes straight into `out`. Such a file that has the
        stage's name in its own goes when the stage does, if the run fails or is killed.
        """
        is_new = not self.out.exists()
        self.out.mkdir(parents=True, exist_ok=True)
        for lock_path in list(self.out.glob(f"{_STAGE}*/{_LOCK}")):
            with suppress(OSError), lock_path.open() as lock:
                if _claim(lock):
                    self._discard(lock_path.parent)
        stage, present = Path(tempfile.mkdtemp(prefix=_STAGE, dir=self.out)), self._matching(also_wrote)
        try:
            with (stage / _LOCK).open("w") as lock:
                _claim(lock)
                yield stage
                since = math.inf if self._begun is None else self._begun
                written = {
                    x for x in self._matching(also_wrote) if x not in present or x.stat().st_mtime >= since
                }
                with signals.on_signal(signals.noted.append):  # or two runs' files would be left mixed
                    if self.folder == self.out:
                        self._publish(stage, written)
                    else:
                        self._set_aside(stage)
        finally:
            self._discard(stage)
            if is_new and not any(self.out.iterdir()):
                self.out.rmdir()

    def _matching(self, patterns: Sequence[str]) -> set[Path]:
        return {path for pattern in patterns for path in self.out.glob(pattern) if path.is_file()}

    def _discard(self, stage: Path) -> None:
        record = Manifest.read(self._record) if self._record else None
        for path in list(self.out.glob(f"*/*{stage.name}")):
            if not (record and record.whole and path.relative_to(self.out).as_posix() in record.files):
                self._remove(path)
        remove(stage)

    def _remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        with suppress(OSError):
            if path.parent != self.out:
                path.parent.rmdir()

    def _is_free(self, name: str) -> bool:
        return name in self.ours or not ((self.out / name).exists() or (self.out / name).is_symlink())

    def _is_our_folder(self, name: str) -> bool:
        path = self.out / name
        if not path.is_dir() or path.is_symlink():
            return self._is_free(name) and name not in self.ours
        return any(file.startswith(f"{name}/") for file in self.ours) or not any(path.iterdir())

    def _place(self, name: str, is_free: Callable[[str], bool]) -> str:
        if (target := _first_free(name, is_free)) != name:
            self._moved[name] = target
            say(f"warning: {self.out / name} is not ours to replace, so this run's is {self.out / target}")
        return target

    def _set_aside(self, stage: Path) -> None:
        moves = {x.relative_to(stage): x for x in stage.rglob("*") if x.is_file() and x.name != _LOCK}
        moves |= {x.relative_to(self.out): x for x in self.out.glob(f"*/*{stage.name}")}
        files = {name.as_posix(): [digest(path)] for name, path in moves.items()}
        for name, path in moves.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.replace(self.folder / name)
            self._remove(path)  # and its folder, if that is now empty
        Manifest(files, True, OmegaConf.to_yaml(self._config)).write(
            self.folder / f"{self._verb}_config.yaml"
        )

    def _publish(self, stage: Path, written: set[Path]) -> None:
        moves = {}
        for path in sorted(set(stage.iterdir()) - {stage / _LOCK}):
            if not path.is_dir():
                moves[self._place(path.name, self._is_free)] = path
                continue
            folder = self._place(path.name, self._is_our_folder)
            moves |= {
                self._place(f"{folder}/{file.name}", self._is_free): file for file in sorted(path.iterdir())
            }
        in_place = {path.relative_to(self.out).as_posix(): path for path in written}
        files = {name: [digest(path)] for name, path in (moves | in_place).items()}
        self._record = self._record or self.out / self._place(f"{self._verb}_config.yaml", self._is_free)

        # Whenever this is killed, the record owns every file of either run that is there.
        either = {name: digests and digests + files.get(name, []) for name, digests in self.ours.items()}
        Manifest(files | either, self._earlier.whole, self._earlier.config).write(self._record)
        for name, path in moves.items():
            (self.out / name).parent.mkdir(exist_ok=True)
            path.replace(self.out / name)
        for name in set(self.ours) - set(files):
            self._remove(self.out / name)
        Manifest(files, True, OmegaConf.to_yaml(self._config)).write(self._record)


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON with a format version; NaN becomes null."""
    text = json.dumps({"version": 1, **_jsonable(content)}, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", "utf-8", "backslashreplace")  # which is JSON's escape for a lone surrogate
