"""The tracker's fused paths, as operators.

Their tables are the two delays, and then the clutter's, if any. Their numbers are `numbers_of`.
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import functional_call

from ..backends import Array, as_array, can_peek
from ..base import has_photon
from ..operators import Numbers, Operator, Tensors, next_state, recomputed, through_time
from . import counts, rounds
from .chance import Sensor
from .evidence import evidence
from .model import Setting, Tuning
from .readout import Readout
from .state import NO_PHOTON, ROUND, TrackerState
from .traits import RIVALS

if TYPE_CHECKING:
    from ...kernels.tracker.readout import Network

_FIELDS = len(TrackerState._fields)


def numbers_of(period: float, unit: float, sensor: Sensor) -> list[float]:
    return [period, unit, *sensor.setting, *sensor.tuning]


def _sensor(tables: Tensors, numbers: Numbers) -> Sensor:
    return Sensor(Setting(*numbers[2:5]), Tuning(*numbers[5:]), tables[2] if len(tables) > 2 else None)


def _glints(tables: Tensors, like: Tensor) -> Array:
    """As the kernels take them. The layer's table already lies so in memory."""
    table = tables[2].flatten(2).permute(2, 1, 0) if len(tables) > 2 else like.new_empty(0, 2, 4)
    return as_array(table.to(like.dtype))


def _weigh_frames(frames: Tensor | None, fields: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ...kernels.tracker.schedule import Plan, advance, with_slack

    like, sensor, arrays = (
        TrackerState(*fields).photons,
        _sensor(tables, numbers),
        list(map(as_array, fields)),
    )
    delays = with_slack(as_array(tables[0].to(like.dtype)), like.shape[-2:])
    plan = Plan(numbers[0], 1 / numbers[1], delays, _glints(tables, like), sensor.setting, sensor.tuning)
    count = 0 if frames is None else frames.shape[-3]
    source = as_array(like.new_empty(0) if frames is None else frames)
    source = source.reshape(math.prod(like.shape[:-2]), count, *like.shape[-2:])
    after = advance(
        source, None if frames is None else range(count), tuple([x.ravel() for x in arrays]), plan
    )
    return [torch.from_numpy(new.reshape(old.shape)) for new, old in zip(after, arrays, strict=True)]


def _fused_steps(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    return _weigh_frames(inputs[0], inputs[1:], tables, numbers)


def _plain_steps(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    frames, (period, unit) = inputs[0], numbers[:2]
    times = torch.where(has_photon(frames, period), frames * (1 / unit), NO_PHOTON)
    state, delay = TrackerState(*inputs[1:]), tables[0].to(frames)
    return rounds.advance(state, times, delay, _sensor(tables, numbers), can_peek(frames))


def _plain_settle(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    like = inputs[0]
    return rounds.settle(TrackerState(*inputs), tables[0].to(like), _sensor(tables, numbers), can_peek(like))


def _fused_histogram(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ...kernels.tracker.counts import weigh_histogram

    histogram, *state = (x.detach() for x in inputs)
    delays, sensor = torch.stack(list(tables[:2])).to(histogram), _sensor(tables, numbers)
    return weigh_histogram(TrackerState(*state), histogram, delays, sensor, _glints(tables, histogram))


def _plain_histogram(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    delays = torch.stack(list(tables[:2])).to(inputs[0])
    return counts.weigh_histogram(TrackerState(*inputs[1:]), inputs[0], delays, _sensor(tables, numbers))


def _hollow_readout() -> tuple[Readout, list[str]]:
    with torch.device("meta"):
        readout = Readout()
    return readout, [name for name, _ in readout.named_parameters()]


@lru_cache(maxsize=4)
def _network(weights: tuple[bytes, ...], dtype: torch.dtype) -> "Network":
    from ...kernels.tracker.readout import Network

    readout, names = _hollow_readout()
    parts = zip(names, weights, readout.parameters(), strict=True)
    values = {name: torch.frombuffer(bytearray(data), dtype=dtype).view(x.shape) for name, data, x in parts}
    readout.load_state_dict(values, assign=True)
    return Network.of(readout, as_array(readout.encode.bias).dtype)


def _fused_read(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    from ...kernels.tracker.readout import candidates

    state, dtype = TrackerState(*inputs[:_FIELDS]), inputs[0].dtype
    network = _network(tuple([as_array(x.to(dtype)).tobytes() for x in inputs[_FIELDS:]]), dtype)
    return candidates(state, network, _glints(tables, state.photons), _sensor(tables, numbers).setting)


def _plain_read(inputs: Tensors, tables: Tensors, numbers: Numbers) -> Tensors:
    readout, names = _hollow_readout()
    seen = evidence(TrackerState(*inputs[:_FIELDS]), _sensor(tables, numbers))
    return functional_call(readout, dict(zip(names, inputs[_FIELDS:], strict=True)), (seen,))


def _empty_candidates(inputs: Tensors, *_: Any) -> Tensors:
    like = TrackerState(*inputs[:_FIELDS]).photons
    image, rivals = like.shape, (*like.shape[:-2], RIVALS, *like.shape[-2:])
    return [like.new_empty(shape) for shape in (rivals, rivals, image, image, image, image, rivals, image)]


# Inputs: frames, and the state.
steps = Operator(
    "tracker_steps",
    _fused_steps,
    _plain_steps,
    next_state(_FIELDS),
    through_time(_fused_steps, recomputed(_plain_steps), ROUND),
)
# Inputs: the state.
settle = Operator(
    "tracker_settle",
    lambda *arguments: _weigh_frames(None, *arguments),
    _plain_settle,
    lambda inputs, *_: [x.new_empty(x.shape) for x in inputs],
)
# Inputs: a histogram, and a settled state.
histogram = Operator("tracker_histogram", _fused_histogram, _plain_histogram, next_state(_FIELDS))
# Inputs: a settled state, and the read-out's parameters.
read = Operator("tracker_read", _fused_read, _plain_read, _empty_candidates)
