"""Whether the kernels compute what a read-out's torch code says. If not, that code runs."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ....kernels.pyramid.network import WIDEST
from ....kernels.pyramid.refiner import SCORED
from ...pulse import Pulse
from .. import maps
from ..calibration import sensor_of
from ..config import PyramidConfig
from ..counting import count_histogram
from ..edits import has_global_hooks, has_hooks
from ..pyramid import build
from ..readout import PLAIN, Readout, Stages
from ..scorer import LINKS
from ..state import PyramidState, Sensor, fresh_state
from . import pyramid as twin
from .stages import FUSED

_ROUNDING = 0.01  # of a value, or of 1 if it is smaller: what a kernel's approximations may add up to
_TIES = 0.02  # the share of a result's values that may differ more, since rounding can swap two candidates


def _networks(readout: Readout) -> Iterator[nn.Module]:
    for network in (readout.first, readout.second, readout.refiner):
        yield from network.modules()


def _structure(readout: Readout) -> list[Any]:
    """All that decides what the networks compute, but for their weights' values."""
    return [
        (
            type(module),
            type(module).forward,
            getattr(module, "rings", None),
            [None if x is None else (type(x), x.shape) for x in module._parameters.values()],
            has_hooks(module),
        )
        for module in _networks(readout)
    ]


def _has_room(scorer: Any) -> bool:
    """The kernels take whole vectors of any processor, and rows that fit their work space."""
    read, weigh, enter = scorer.recall.read[0], scorer.recall.read[2], scorer.enter[0]
    message = max((x.speak.out_features for x in scorer.exchanges), default=0)
    whole = (read.out_features, weigh.out_features, enter.out_features)
    rows = (*whole, enter.in_features + 16, enter.out_features + (LINKS + 1) * message)
    return all(x % 16 == 0 for x in whole) and max(rows) <= WIDEST and message <= 8


def _pairs(name: str, fused: Any, plain: Any, where: Tensor | None) -> Iterator[tuple[str, Tensor, Tensor]]:
    if isinstance(plain, Tensor):
        exists = where is not None and plain.shape[:2] == where.shape
        yield name, *((x[where] if exists else x).to(torch.float32, copy=True) for x in (fused, plain))  # type: ignore[misc]
    elif isinstance(plain, tuple):
        for key, *both in zip(getattr(plain, "_fields", range(len(plain))), fused, plain, strict=True):
            yield from _pairs(f"{name}.{key}", *both, where)  # type: ignore[call-arg]


@torch.no_grad()
def side_by_side(readout: Readout, state: PyramidState, sensor: Sensor) -> list[tuple[str, Tensor, Tensor]]:
    """Every result of every stage by name, from its kernel and from torch on the same inputs."""
    found: list[tuple[str, Tensor, Tensor]] = []

    def both(name: str, exists: Callable[..., Tensor | None]) -> Callable[..., Any]:
        def stage(*inputs: Any) -> Any:
            fused, plain = (getattr(stages, name)(*inputs) for stages in (FUSED, PLAIN))
            found.extend(_pairs(name, fused, plain, exists(plain, *inputs)))
            return fused

        return stage

    stages = Stages(
        peaks=both("peaks", lambda result, *_: result[0] > 1e-3),
        summed=both("summed", lambda _, pyramid, light, candidates, *rest: ~candidates.absent),
        scored=both("scored", lambda _, scorer, evidence, graph: ~evidence.absent),
        wide=both("wide", lambda *_: None),
        gathered=both("gathered", lambda result, *_: result.votes > 1e-3),
        sloped=both("sloped", lambda _, pyramid, candidates, *rest: ~candidates.absent),
        refined=both("refined", lambda *_: None),
    )
    pyramid, _ = twin.build(state, sensor, 1.0)
    found.extend(_pairs("build", pyramid, build(state, sensor), None))
    count = readout.config.own_inputs
    looks = readout(pyramid, sensor, stages, lambda place: place.sin().unsqueeze(2).expand(-1, -1, count))
    maps.read(readout, looks, pyramid, state.unseen.view(-1, 1), sensor, stages)
    return found


def _trial() -> tuple[PyramidState, Sensor]:
    """A few captures of a slope that comes nearer, with all that can be told of a sensor."""
    pulse = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 2.0]), torch.tensor([0.8, 1.7]))
    times = torch.arange(60, dtype=torch.float32)
    glass = (-((times - 4) ** 2) / 2).exp()
    sensor = sensor_of(60.0, pulse, 1.0, glass, 100)
    tof = 20 + 4 * times[:6, None] + times[:7]
    state = fresh_state(tof, len(sensor.memories), sensor.cells)
    for capture in range(4):
        returns = 2 * (-((times - tof.unsqueeze(2) + capture) ** 2) / 2).exp()
        state = count_histogram(torch.poisson(returns + glass + 0.1), state, sensor)
    return state, sensor


@cache
def _as_built(config: PyramidConfig) -> list[Any] | None:
    """The structure that the kernels stand for, if any. A trial finds edits to the source."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.autocast("cpu", enabled=False):
        torch.default_generator.manual_seed(0)
        readout = Readout(config).float()
        if config.second.width != SCORED:
            return None
        if not (_has_room(readout.first) and _has_room(readout.second)):
            return None
        try:
            results = side_by_side(readout, *_trial())
        except (AssertionError, AttributeError, RuntimeError, TypeError, ValueError):  # the edit does not fit
            return None
    for _, fused, plain in results:
        if (
            fused.shape != plain.shape
            or (~torch.isclose(fused, plain, _ROUNDING, _ROUNDING)).float().mean() > _TIES
        ):
            return None
    return _structure(readout)


def agrees(readout: Readout) -> bool:
    return not has_global_hooks() and _structure(readout) == _as_built(readout.config)
