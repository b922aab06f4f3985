"""The races of `o3dsp bench`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..dense.layer import Densifier
from ..filters.base import PhotonFilter
from ..filters.histogram import PooledHistogram
from ..filters.o3dsp.layer import O3DSP
from ..filters.pulse import Pulse
from ..filters.pyramid.layer import PyramidFilter
from ..geometry import Camera, Timing
from ..odometry.layer import OdometryFilter
from ..simulation.scenes import MovingRectangles
from ..simulation.sensor_model import SensorModel
from ..simulation.simulator import Simulation
from .eager import EagerStep
from .exported import against_a_map
from .launches import count_fused_loops, count_operators, count_readout_operators
from .race import CPU, Job, Race

_PERIOD, _STD = 2500.0, 14.1
_PAPER: dict[str, Any] = {"walk_variance": 100.0, "stay_prob": 0.5, "signal_rate": 0.1}
_TUNED: dict[str, Any] = {"bins": 256, "memory": 8, "pool": 0.8, "median": 3}  # of a histogram


def _frames(side: int, count: int, device: torch.device = CPU) -> Tensor:
    return Simulation(MovingRectangles((side, side)), Pulse.gaussian(_STD), count).frames().to(device)


def _layers(device: torch.device = CPU, **options: Any) -> dict[str, PhotonFilter[Any]]:
    return {
        "pyramid": PyramidFilter(_PERIOD, _STD, **options).to(device),
        "o3dsp": O3DSP(_PERIOD, _STD, **_PAPER, **options).to(device),
    }


def _on_threads(job: Job, threads: int) -> Job:
    def call() -> None:
        torch.set_num_threads(threads)
        job[0]()
        torch.set_num_threads(1)

    return call, job[1]


def _update(layer: PhotonFilter[Any], frames: Tensor) -> Job:
    return partial(layer.advance, frames, layer.advance(frames)), len(frames)


def _stepped(step: Callable[[Tensor, Any], Any], frames: Tensor, state: Any) -> Job:
    singles = frames.unbind()

    def call() -> None:
        current = state
        for frame in singles:
            current = step(frame, current)

    return call, len(singles)


def _if_it_compiles(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except Exception as error:  # whatever is wrong with the compiler, the other figures stand
        warnings.warn(f"torch.compile is left out: {str(error).splitlines()[0]}", stacklevel=2)
        return None


def against_eager(side: int, rounds: int, with_compile: bool, device: torch.device = CPU) -> dict[str, Any]:
    """A scan is a block of frames and one read-out."""
    count = max(8, (5_000_000 if device.type == "cpu" else 500_000) // max(side, 32) ** 2)
    frames, eager = _frames(side, count, device), EagerStep(_PERIOD, _STD, **_PAPER).to(device)
    layers, plain = _layers(device), _layers(device, backend="torch")
    states = {name: layer.advance(frames) for name, layer in layers.items()}
    start = [field[None] for field in states["o3dsp"]]
    jobs: dict[str, Job] = {
        "eager": _stepped(lambda frame, fields: eager(frame, *fields), frames[:48], start),
        "pyramid_scan": (partial(layers["pyramid"].scan, frames, states["pyramid"]), count),
        "pyramid_forward": _stepped(layers["pyramid"], frames[:480], states["pyramid"]),
        "pyramid_torch_step": _update(plain["pyramid"], frames[:64]),
        "histogram_scan": (partial(PooledHistogram(_PERIOD, _STD, **_TUNED).to(device).scan, frames), count),
        "scan": (partial(layers["o3dsp"].scan, frames, states["o3dsp"]), count),
        "forward": _stepped(layers["o3dsp"], frames[:96], states["o3dsp"]),
        "torch_step": _update(plain["o3dsp"], frames[:8]),
    }
    if device.type == "cuda":
        jobs["sliced_torch_step"] = _update(
            O3DSP(_PERIOD, _STD, **_PAPER, gather="slice").to(device), frames[:8]
        )
    if with_compile:
        compiled = torch.compile(eager, fullgraph=True, dynamic=False)
        if _if_it_compiles(lambda: compiled(frames[0], *start)) is not None:
            jobs["compiled"] = _stepped(lambda frame, fields: compiled(frame, *fields), frames[:48], start)
    race = Race(jobs, rounds, device)
    ratios = {f"{name}_over_eager": race.ratio("eager", name) for name in jobs if name != "eager"}
    if "compiled" in jobs:
        ratios["scan_over_compiled"] = race.ratio("compiled", "scan")
    return {**ratios, "microseconds": race.microseconds()}


def scaling(sides: list[int], threaded_side: int, rounds: int) -> dict[str, Any]:
    """The keys with no prefix are O3DSP's."""
    layer = _layers()["o3dsp"]
    # One size at a time, since each keeps its own working memory.
    each = {
        n: Race({"": _update(layer, _frames(n, 64))}, 1 + rounds // 8).microseconds()[""] / n**2
        for n in sides
    }
    results = {f"pixel_cost_{n}_over_{sides[0]}": each[n] / each[sides[0]] for n in sides[1:]}
    job = _update(layer, _frames(threaded_side, 64))
    race = Race({"one": job, "two": _on_threads(job, 2)}, rounds)
    results[f"two_threads_over_one_{threaded_side}"] = race.ratio("one", "two")
    return results | _pyramid_scaling(sides[0], threaded_side // 2, rounds)


def _pyramid_scaling(side: int, threaded_side: int, rounds: int) -> dict[str, Any]:
    """The cost of a scan at ten times the pixels, period or frames, and on two threads."""

    def scan(side: int, stretch: int = 1, count: int = 480) -> Job:
        layer, frames = PyramidFilter(stretch * _PERIOD, _STD), _frames(side, 480).repeat(count // 480, 1, 1)
        return partial(layer.scan, frames, layer.advance(frames)), 1

    small, large = max(4, side // 2), scan(threaded_side)
    jobs = {"pixels": scan(round(small * 10**0.5)), "period": scan(small, 10), "frames": scan(small, 1, 4800)}
    race = Race({"usual": scan(small), **jobs}, 1 + rounds // 4)
    results = {f"pyramid_cost_of_ten_times_the_{name}": race.ratio(name, "usual") for name in jobs}
    race = Race({"one": large, "two": _on_threads(large, 2)}, 1 + rounds // 2)
    return results | {f"pyramid_two_threads_over_one_{threaded_side}": race.ratio("one", "two")}


def _kept_bytes(job: Callable[[], object]) -> int:
    sizes = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        job()
    return sum(sizes.values())


@torch.enable_grad()
def in_a_network(side: int, rounds: int, device: torch.device = CPU) -> dict[str, Any]:
    """What training through a layer costs, to the photon times and its parameters, and compiling it."""
    frames, results = _frames(side, 200, device).requires_grad_(), {}

    def loss(layer: PhotonFilter[Any]) -> Tensor:
        return layer.estimate(layer.advance(frames)).tof.mean()

    def both_ways(layer: PhotonFilter[Any]) -> None:
        loss(layer).backward()

    for name, layer in _layers(device, learnable=True).items():
        jobs: dict[str, Job] = {
            "forward": (partial(torch.no_grad()(loss), layer), 1),
            "both": (partial(both_ways, layer), 1),
        }
        race = Race(jobs, 1 + rounds // 5, device)
        results[f"{name}_forward_and_backward_over_forward"] = race.ratio("both", "forward")
        results[f"{name}_bytes_kept_per_pixel_frame"] = _kept_bytes(partial(loss, layer)) / frames.numel()
    if device.type == "cpu":
        for name, layer in _layers().items():
            torch.compiler.reset()
            scans = {
                "inside": torch.compile(layer.scan, backend="aot_eager", dynamic=False),
                "outside": layer.scan,
            }
            race = Race({key: (partial(scan, _frames(32, 50)), 1) for key, scan in scans.items()}, rounds)
            results[f"{name}_inside_compile_over_outside"] = race.ratio("inside", "outside")
    return results


def launches(with_compile: bool, device: torch.device = CPU) -> dict[str, Any]:
    frames, results = _frames(32, 64, device), dict[str, float]()
    layers = _layers(device) | {"histogram": PooledHistogram(_PERIOD, _STD, **_TUNED).to(device)}
    for name, layer in layers.items():
        results[f"{name}_operators_for_all_maps"] = count_readout_operators(layer, frames)
        results[f"{name}_operators_per_frame"] = count_operators(layer, frames)
        results[f"{name}_operators_for_one_frame_alone"] = count_operators(layer, frames[:1])
        if with_compile and (fused := _if_it_compiles(partial(count_fused_loops, layer, frames[:8]))):
            results[f"{name}_after_inductor_per_frame"] = fused
    return results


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
    race = Race({name: _update(layer, frames) for name, layer in layers.items()}, rounds)
    return {f"{name}_over_plain": race.ratio(name, "plain") for name in options if name != "plain"}


def additions(rounds: int, device: torch.device = CPU) -> dict[str, Any]:
    """The odometry's cost for 200 frames and a map, and that of a dense image of 120x120 with a guide."""
    layer, frames, zones = (
        PyramidFilter(_PERIOD, _STD).to(device),
        *(_frames(n, 1200, device) for n in (32, 8)),
    )
    moving = OdometryFilter(layer, Camera.from_fov((32, 32), 45), Timing(2e-11))
    densifier = Densifier(layer, 15)

    def block(each: PhotonFilter[Any]) -> Job:
        state = each.advance(frames[:1000])
        return lambda: each.all_maps(each.advance(frames[1000:], state)), 1

    jobs: dict[str, Job] = {
        "alone": block(layer),
        "odometry": block(moving),
        "map": (partial(layer.all_maps, layer.advance(frames)), 1),
        "dense": (partial(densifier, layer.advance(zones), torch.rand(3, 120, 120, device=device)), 1),
    }
    race = Race(jobs, rounds, device)
    return {
        "odometry_over_the_layer_alone": race.ratio("odometry", "alone"),
        "dense_image_over_a_map_of_32x32": race.ratio("dense", "map"),
        "microseconds": race.microseconds(),
    }


def exported(rounds: int) -> dict[str, Any]:
    return against_a_map(PyramidFilter(_PERIOD, _STD), _frames(32, 1200), rounds)


def costs(side: int, rounds: int, device: torch.device = CPU) -> dict[str, Any]:
    layers = _layers(device) | {"histogram": PooledHistogram(_PERIOD, _STD, **_TUNED).to(device)}
    frames = _frames(side, 240, device)
    states = {name: layer.advance(frames) for name, layer in layers.items()}

    def reading(layer: PhotonFilter[Any], state: Any) -> Job:
        return lambda: [layer.estimate(state) for _ in range(3)], 3

    jobs = {f"{name}_update": _update(layer, frames) for name, layer in layers.items()}
    jobs |= {f"{name}_read_out": reading(layer, states[name]) for name, layer in layers.items()}
    settling, whole = (PyramidFilter(_PERIOD, _STD, settle=settle).to(device) for settle in (True, False))
    still = torch.from_numpy(MovingRectangles((side, side)).render(np.zeros(1)).tof[0]).to(device)
    bright = whole.advance(SensorModel(_PERIOD, _STD).to(device).frames(still, 0.1, 0.1, count=5000))
    jobs["pyramid_settled_read_out"] = reading(settling, bright)
    jobs["pyramid_unsettled_read_out"] = reading(whole, bright)
    jobs["pyramid_obstacles"] = partial(whole.obstacles, bright), 1
    race = Race(jobs, rounds, device)
    return {
        "pyramid_read_out_over_histogram": race.ratio("pyramid_read_out", "histogram_read_out"),
        "pyramid_update_over_o3dsp": race.ratio("pyramid_update", "o3dsp_update"),
        "microseconds": race.microseconds(),
        "state_bytes_per_pixel": {
            name: sum(field.nbytes for field in state) // side**2 for name, state in states.items()
        },
    }
