"""What the tracker, which votes with one symmetric window, must know of a pulse's shape."""

import torch
from torch import Tensor

from ..named import by_name, replaced
from ..pulse import Pulse
from .background import WINDOW
from .model import closeness
from .neighbours import vacated
from .state import TrackerState, unpack

_STRONG_ECHO = 0.2  # of the main lobe's votes


def lobes(pulse: Pulse, window: float = WINDOW) -> tuple[Tensor, float | None]:
    """Where votes balance after the pulse's peak, and how far from there a strong second lobe lies.

    Both are in pulse widths. The first is (H or 1, W or 1).
    """
    share, delay, width = pulse.table(pulse.std).unbind()
    if len(share) == 1:
        return delay[0], None
    normal = torch.special.ndtri((torch.arange(16, dtype=share.dtype) + 0.5) / 16)
    # One start for each component.
    times, places = (delay + width * normal[:, None, None, None, None], delay[:, None])
    for _ in range(15):
        votes = share * closeness((times - places) * (WINDOW / window))
        places = ((votes * times).sum((0, 2)) / votes.sum((0, 2)))[:, None]
    places, strength = places[:, 0], votes.sum((0, 2))
    main = places.abs().argmin(0, keepdim=True)
    gaps = places - places.gather(0, main)
    rival, which = (strength * (gaps.abs() > WINDOW) / strength.gather(0, main)).max(0, keepdim=True)
    echo = float(gaps.gather(0, which).median()) if rival.median() > _STRONG_ECHO else None
    return places.gather(0, main)[0], echo


def without_echoes(state: TrackerState, echo: float) -> TrackerState:
    """Vacate each candidate that is the second lobe of another."""
    follows = (state.centre.unsqueeze(-3) - state.centre.unsqueeze(-4) - echo).abs() < 1.5
    is_echo = (follows & (state.support.unsqueeze(-4) > 0.1 * state.support.unsqueeze(-3))).any(-3)
    return replaced(state, **by_name(vacated(unpack(state)[0], is_echo)))
