"""What a user tells of the sensor, in the pyramid's terms."""

from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..pulse import Pulse
from .counting import in_cells
from .evidence import WINDOW
from .state import WIDEST_CELL, Sensor, cells_in, memories_for


def window_delay(pulse: Pulse) -> Tensor:
    """(H or 1, W or 1): where the Gaussian window balances on the pulse, by mean shift from its peak."""
    share, delay, width = pulse.table(pulse.std).unbind()
    if len(share) == 1:
        return delay[0]
    spread = width.square() + WINDOW**2 + WIDEST_CELL**2 / 6

    def heights(places: Tensor) -> Tensor:
        return share * spread.rsqrt() * (-0.5 * (places - delay).square() / spread).exp()

    place = delay.gather(0, heights(delay.unsqueeze(1)).sum(1).argmax(0, keepdim=True))
    for _ in range(30):
        pull = heights(place) / spread
        place = (pull * delay).sum(0, keepdim=True) / pull.sum(0)
    return place[0]


def clutter_in_cells(rates: Tensor, period: float, delay: Tensor) -> Tensor:
    """`Sensor.clutter`, from photons a frame in `rates` (bins,) or (H, W, bins)."""
    if rates.ndim == 3 and delay.numel() > 1 and rates.shape[:2] != delay.shape:
        raise ValueError(
            f"clutter is for {tuple(rates.shape[:2])} pixels, but the pulse for {tuple(delay.shape)}"
        )
    rates = rates.reshape(1, 1, -1) if rates.ndim == 1 else rates
    # The capture's even floor is its ambient light, which changes and is estimated anyway.
    floor = torch.quantile(rates, 0.3, -1, keepdim=True)
    return in_cells((rates - floor).clamp(min=0), period, cells_in(period), delay)


def sensor_of(
    period: float,
    pulse: Pulse,
    motion: float | str = "auto",
    clutter: Any = None,
    pulses_per_frame: int | None = None,
) -> Sensor:
    """From the arguments of `PyramidFilter`, on the CPU."""
    with torch.device("cpu"):
        period, delay = period / pulse.std, window_delay(pulse).float()
        table = None if clutter is None else clutter_in_cells(checks.clutter(clutter).float(), period, delay)
        memories = torch.tensor(memories_for(motion), dtype=torch.float32)
        return Sensor(
            period, memories, pulse.table(pulse.std).float(), delay, table, pulses_per_frame, motion == 0
        )


def checked_return(usual_return: Any, time_offset: float) -> tuple[float, float] | None:
    if usual_return is None:
        return None
    if not hasattr(usual_return, "__len__") or len(usual_return) != 2:
        raise ValueError(f"usual_return must be (photons a frame, time of flight), got {usual_return!r}")
    photons = checks.number("the photons of usual_return", usual_return[0], 0, exclusive=True)
    return photons, checks.number("the time of usual_return", usual_return[1], time_offset, exclusive=True)
