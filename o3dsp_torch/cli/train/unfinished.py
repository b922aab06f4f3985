"""A training run that was cut short, by this release or an earlier one."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ...errors import InputError
from ...migrations.configs import upgrade
from ..config import flattened, plain
from ..schema import Train

MARKER = "train_unfinished.yaml"  # the settings of a run that can be resumed
_NOT_IN_THE_RESULT = ("out", "overwrite", "progress", "threads", "loader.workers")


def settings(config: Any) -> dict[str, Any]:
    return {key: value for key, value in flattened(plain(config)).items() if key not in _NOT_IN_THE_RESULT}


def take_up(config: Train, out: Path) -> Path | None:
    """The file with the settings of the run that `config` resumes, if any."""
    marker = out / MARKER
    if not marker.exists() and not (out / "model.ckpt").exists():
        marker = out / "train_config.yaml"  # as version 0.1 left a run that was cut short
    if config.overwrite is True or not marker.is_file():
        return None
    saved = OmegaConf.load(marker)
    assert isinstance(saved, DictConfig)
    upgrade(saved)
    then, now = settings(saved), settings(config)
    if changed := [key for key in then if then[key] != now.get(key)]:
        raise InputError(
            f"{out} holds a run with another {changed[0]} ({then[changed[0]]}); "
            "match it to resume, or choose another out="
        )
    return marker
