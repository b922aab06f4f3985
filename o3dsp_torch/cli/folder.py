"""The output folder: results move into it only when they are complete."""

import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..atomic import atomic_path, remove
from ..errors import InputError
from ..filters import checks

_WROTE = "# wrote: "


def out_path(config: DictConfig) -> Path:
    return Path(str(config.out)).expanduser()


class Results:
    """What one verb may write into `config.out`.

    Creating this refuses earlier results unless `overwrite` is set.
    The verb's config file lists what a run wrote, and nothing else is ever deleted.
    A run that is resumed gives the time when it was `begun`, so that its own files are kept.
    """

    def __init__(
        self, config: DictConfig, verb: str, patterns: Sequence[str], begun: float | None = None
    ) -> None:
        self._config, self.out = config, out_path(config)
        self.config_path = self.out / f"{verb}_config.yaml"
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out} is a file; give out= a folder")
        self.found = [
            path for pattern in (*patterns, self.config_path.name) for path in self.out.glob(pattern)
        ]
        first_line = (
            self.config_path.read_text("utf-8").partition("\n")[0] if self.config_path.is_file() else ""
        )
        listed = json.loads(first_line.removeprefix(_WROTE)) if first_line.startswith(_WROTE) else []
        self._ours = [path for path in self.found if path.relative_to(self.out).parts[0] in listed]
        # A folder of the user's that only shares a name with an output is no earlier result.
        self.found = [path for path in self.found if path in self._ours or not path.is_dir()]
        if begun is not None:
            self._ours = [path for path in self._ours if path.stat().st_mtime < begun]
        elif self.found and not checks.switch("overwrite", config.overwrite):
            raise InputError(
                f"{self.out} already holds results ({self.found[0].name}); "
                "choose another out=, or add overwrite=true"
            )

    @contextmanager
    def staged(self, also_wrote: Sequence[str] = ()) -> Iterator[Path]:
        """A hidden folder to write results into. On success they replace the earlier ones."""
        is_new = not self.out.exists()
        self.out.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=self.out))
        try:
            yield stage
            written = [self._publish(path) for path in sorted(stage.iterdir())]
            names = json.dumps([*(path.name for path in written), *also_wrote])
            with atomic_path(self.config_path) as temporary:
                temporary.write_text(f"{_WROTE}{names}\n{OmegaConf.to_yaml(self._config)}", "utf-8")
            for path in set(self._ours) - {*written, *(self.out / name for name in also_wrote)}:
                remove(path)
        finally:
            remove(stage)
            if is_new and not any(self.out.iterdir()):
                self.out.rmdir()

    def _publish(self, path: Path) -> Path:
        target = self.out / path.name
        if target.exists() and target not in self.found:
            target = self.out / f"{path.stem}{path.parent.name.removeprefix('.partial')}{path.suffix}"
            print(f"warning: {self.out / path.name} is not an earlier result, so this run's is {target}")
        elif target.is_dir():
            remove(target)
        return path.replace(target)


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON with a format version; NaN becomes null."""
    path.write_text(
        json.dumps({"version": 1, **_jsonable(content)}, indent=1, ensure_ascii=False) + "\n", "utf-8"
    )
