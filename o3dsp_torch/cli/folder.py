"""The output folder: results move into it only when they are complete."""

import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..atomic import remove
from ..errors import InputError


def out_path(config: DictConfig) -> Path:
    return Path(str(config.out)).expanduser()


def earlier_results(config: DictConfig, patterns: Sequence[str]) -> list[Path]:
    """What `config.out` already holds of a verb's results; an error unless they may be replaced."""
    out = out_path(config)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give out= a folder")
    found = [path for pattern in ("config.yaml", *patterns) for path in out.glob(pattern)]
    if found and config.overwrite is not True:
        raise InputError(
            f"{out} already holds results ({found[0].name}); choose another out=, or add overwrite=true"
        )
    return found


@contextmanager
def staged(config: DictConfig, patterns: Sequence[str]) -> Iterator[Path]:
    """A hidden folder to write results into. On success they replace the earlier ones."""
    out, earlier = out_path(config), earlier_results(config, patterns)
    is_new = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=out))
    try:
        yield stage
        OmegaConf.save(config, stage / "config.yaml")
        for path in list(stage.iterdir()):
            target = out / path.name
            if target.exists() and target not in earlier:  # another run took this folder meanwhile
                target = out / f"{path.stem}{stage.name.replace('.partial', '')}{path.suffix}"
                print(f"warning: {out / path.name} appeared meanwhile, so this run's is {target}")
            elif target in earlier:
                earlier.remove(target)
                if target.is_dir():
                    remove(target)
            path.replace(target)
        for path in earlier:
            remove(path)
    finally:
        remove(stage)
        if is_new and not any(out.iterdir()):
            out.rmdir()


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
