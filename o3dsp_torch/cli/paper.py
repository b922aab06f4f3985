"""o3dsp paper: regenerate the paper's figures, and measure its claims over many seeds."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..errors import InputError
from ..filters.base import PhotonFilter
from ..paper.experiment import Claims, Experiment
from ..simulation.simulator import Simulation
from ..terminal import progress, say
from .config import build, compose, group_options
from .parts.folder import Results, out_path, write_json
from .parts.models import make_filter
from .parts.sources import make_simulation
from .schema import Paper


def _perform(config: DictConfig, folder: Path) -> Claims:
    def changed(values: dict[str, Any]) -> DictConfig:
        merged = OmegaConf.merge(config, values)
        assert isinstance(merged, DictConfig)
        return merged

    def simulate(nth: int, **scene: Any) -> Simulation:
        return make_simulation(changed({"seed": config.seed + nth, "data": {"scene": scene}}))

    def layer(**model: Any) -> PhotonFilter[Any]:
        simulation = simulate(0)
        return make_filter(
            changed({"model": model}).model,
            simulation.scene.period,
            simulation.pulse,
            simulation.scene.motion,
        )

    experiment = Experiment(config.figure.name, folder, simulate, layer, config.runs, config.seeds)
    return build(config.figure, without=["name"], experiment=experiment)


def main(config: Paper) -> None:
    if "figure" in config:
        experiments: list[DictConfig] = [config]
    elif "data" in config or "model" in config:
        raise InputError(
            "data and model belong to one experiment; add experiment=paper/NAME (--help lists them)"
        )
    else:
        shared = [f"{key}={config[key]}" for key in ("seed", "runs", "seeds")]
        names = group_options("experiment/paper")
        experiments = [compose("paper", [f"experiment=paper/{name}", *shared]) for name in names]
    results = [f"{one.figure.name}*.{kind}" for one in experiments for kind in ("png", "gif")]
    with Results(config, "paper", ["claims.json", *results]).staged() as stage:
        claims = {
            one.figure.name: _perform(one, stage)
            for one in progress(experiments, "Experiments", shown=config.progress)
        }
        write_json(stage / "claims.json", {"runs": config.runs, "seeds": config.seeds, **claims})
        pictures = len([*stage.glob("*.png"), *stage.glob("*.gif")])
    if "head" in claims:
        say("The paper's head data is not public; the static scene is a stand-in.")
    say(f"{pictures} figures and videos, and claims.json, are in {out_path(config)}")
