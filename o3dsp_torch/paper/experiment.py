"""What every experiment is given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..filters.base import PhotonFilter
from ..simulation.simulator import Simulation

Claims = dict[str, Any]


@dataclass
class Experiment:
    name: str
    folder: Path
    simulate: Callable[..., Simulation]  # (nth seed, **changes to the scene)
    layer: Callable[..., PhotonFilter[Any]]  # (**changes to the model)
    runs: int  # of a single pixel
    seeds: int  # of an image sequence

    def save(self, figure: Figure, suffix: str = "") -> None:
        figure.savefig(self.folder / f"{self.name}{suffix}.png", dpi=110)
