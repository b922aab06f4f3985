"""Speed as ratios. Rivals take turns within one run, so that a busy machine slows them alike."""

import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..filters.base import PhotonFilter
from ..filters.histogram import PooledHistogram
from ..filters.o3dsp.layer import O3DSP
from ..filters.pulse import Pulse
from ..filters.tracker.layer import SurfaceTracker
from ..simulation.scenes import MovingRectangles
from ..simulation.simulator import Simulation
from .eager import EagerStep

_PERIOD, _STD = 2500.0, 14.1
_PAPER: dict[str, Any] = {
    "walk_variance": 100.0,
    "stay_prob": 0.5,
    "signal_rate": 0.1,
    "signal_smoothing": 0.5,
}
Job = tuple[Callable[[], object], int]  # a call, and how many frames or maps it does


class Race:
    """Seconds per frame of each job, round by round."""

    def __init__(self, jobs: dict[str, Job], rounds: int) -> None:
        self._seconds: dict[str, list[float]] = {name: [] for name in jobs}
        for turn in range(rounds + 2):
            for name, (call, count) in jobs.items():
                began = time.perf_counter()
                call()
                if turn >= 2:  # the first turns compile and allocate
                    self._seconds[name].append((time.perf_counter() - began) / count)

    def ratio(self, slow: str, fast: str) -> float:
        return statistics.median(a / b for a, b in zip(self._seconds[slow], self._seconds[fast], strict=True))

    def microseconds(self) -> dict[str, float]:
        return {name: 1e6 * statistics.median(seconds) for name, seconds in self._seconds.items()}


def _frames(side: int, count: int) -> Tensor:
    return Simulation(MovingRectangles((side, side)), Pulse.gaussian(_STD), count).frames()


def _scan(layer: PhotonFilter[Any], frames: Tensor, threads: int = 1) -> Job:
    state = layer.advance(frames)

    def call() -> None:
        torch.set_num_threads(threads)
        layer.advance(frames, state) if isinstance(layer, SurfaceTracker | PooledHistogram) else layer.scan(
            frames, state
        )
        torch.set_num_threads(1)

    return call, len(frames)


def _stepped(step: Callable[[Tensor, Any], Any], frames: Tensor, state: Any) -> Job:
    singles = frames.unbind()

    def call() -> None:
        current = state
        for frame in singles:
            current = step(frame, current)

    return call, len(singles)


def _compiled(eager: EagerStep, frame: Tensor, state: Any) -> Any:
    compiled = torch.compile(eager, fullgraph=True, dynamic=False)
    try:
        compiled(frame, *state)
    except Exception as error:  # whatever is wrong with the compiler, the other figures stand
        warnings.warn(f"torch.compile is left out: {str(error).splitlines()[0]}", stacklevel=2)
        return None
    return compiled


def against_eager(side: int, rounds: int, with_compile: bool) -> dict[str, Any]:
    layer, plain = (O3DSP(_PERIOD, _STD, **_PAPER, backend=backend) for backend in ("fused", "torch"))
    frames, eager = _frames(side, 2_000_000 // side**2), EagerStep(_PERIOD, _STD, **_PAPER)
    state = layer.advance(frames)
    jobs = {
        "eager": _stepped(lambda frame, fields: eager(frame, *fields), frames[:12], state),
        "scan": _scan(layer, frames),
        "forward": _stepped(layer, frames[:100], state),
        "torch_step": _stepped(plain, frames[:8], state),
    }
    if with_compile and (compiled := _compiled(eager, frames[0], state)) is not None:
        jobs["compiled"] = _stepped(lambda frame, fields: compiled(frame, *fields), frames[:24], state)
    race = Race(jobs, rounds)
    ratios = {f"{name}_over_eager": race.ratio("eager", name) for name in jobs if name != "eager"}
    if "compiled" in jobs:
        ratios["scan_over_compiled"] = race.ratio("compiled", "scan")
    return {**ratios, "microseconds": race.microseconds()}


def scaling(sides: list[int], threaded_side: int, rounds: int) -> dict[str, Any]:
    layer = O3DSP(_PERIOD, _STD, **_PAPER)
    race = Race({str(side): _scan(layer, _frames(side, 100)) for side in sides}, rounds)
    per_pixel = {
        f"pixel_cost_{side}_over_{sides[0]}": race.ratio(str(side), str(sides[0])) * (sides[0] / side) ** 2
        for side in sides[1:]
    }
    frames = _frames(threaded_side, 60)
    threads = Race({"one": _scan(layer, frames), "two": _scan(layer, frames, threads=2)}, rounds)
    return {**per_pixel, f"two_threads_over_one_{threaded_side}": threads.ratio("one", "two")}


def variants(side: int, rounds: int) -> dict[str, Any]:
    """What each option of the fused step costs, as a multiple of the plain case."""
    three = Pulse(*torch.tensor([[0.6, 0.3, 0.1], [0.0, 15.0, 60.0], [10.0, 18.0, 30.0]]))
    options: dict[str, dict[str, Any]] = {
        "plain": {},
        **{f"neighbourhood_{size}": {"neighbourhood": size} for size in (1, 9, 13, 25)},
        "three_gaussian_pulse": {"pulse": three},
        "pulse_per_pixel": {"pulse": Pulse.gaussian(_STD, torch.zeros(side, side))},
        "newcomer": {"newcomer_prob": 1e-3},
    }
    frames = _frames(side, 60)
    layers = {
        name: O3DSP(_PERIOD, **{"pulse": Pulse.gaussian(_STD), **_PAPER, **option})
        for name, option in options.items()
    }
    race = Race({name: _scan(layer, frames) for name, layer in layers.items()}, rounds)
    return {f"{name}_over_plain": race.ratio(name, "plain") for name in options if name != "plain"}


def tracker_cost(side: int, rounds: int) -> dict[str, Any]:
    tuned: dict[str, Any] = {"bins": 256, "memory": 8, "pool": 0.8, "median": 3}
    layers: dict[str, PhotonFilter[Any]] = {
        "o3dsp": O3DSP(_PERIOD, _STD, **_PAPER),
        "tracker": SurfaceTracker(_PERIOD, _STD),
        "histogram": PooledHistogram(_PERIOD, _STD, **tuned),
    }
    frames = _frames(side, 100)
    states = {name: layer.advance(frames) for name, layer in layers.items()}

    def reading(layer: PhotonFilter[Any], state: Any) -> Job:
        return lambda: [layer.estimate(state) for _ in range(3)], 3

    jobs = {f"{name}_update": _scan(layer, frames) for name, layer in layers.items()}
    jobs |= {f"{name}_read_out": reading(layer, states[name]) for name, layer in layers.items()}
    wide: dict[str, Any] = tuned | {"pool": 3.0, "median": 5}
    jobs["wide_histogram_read_out"] = reading(PooledHistogram(_PERIOD, _STD, **wide), states["histogram"])
    jobs["torch_histogram_read_out"] = reading(
        PooledHistogram(_PERIOD, _STD, **tuned, backend="torch"), states["histogram"]
    )
    race = Race(jobs, rounds)
    return {
        "tracker_update_over_o3dsp": race.ratio("tracker_update", "o3dsp_update"),
        **{
            f"tracker_read_out_over_{kind}": race.ratio("tracker_read_out", f"{kind}_read_out")
            for kind in ("histogram", "wide_histogram", "torch_histogram")
        },
        "microseconds": race.microseconds(),
        "state_bytes_per_pixel": {
            name: sum(field.nbytes for field in state) // side**2 for name, state in states.items()
        },
    }
