"""What the tracker makes of frames that it never saw."""

import torch

from ..named import replaced
from . import model, neighbours
from .chance import Sensor
from .state import NO_FRAME, TrackerState, pack, unpack

_UNSEEN_RETURNS = 32.0  # a scene that was still may have changed once this many have gone unseen
_UNSEEN_DRIFT = 1.0  # pulse widths that it may have moved by the time it is forgotten


def coast(state: TrackerState, frames: int, sensor: Sensor) -> TrackerState:
    """Forget a settled state as motion would, and go on at its velocity while that is remembered."""
    slots, pixel, _ = unpack(state)
    one, rate = torch.ones_like(pixel.photons), model.photon_rate(pixel)
    now = neighbours.open_round(slots, pixel, state.background, (one, rate, rate), torch.inf, sensor).now
    forgetting = now.forgetting + now.tempo / _UNSEEN_RETURNS + 1e-7
    kept = torch.exp(-(forgetting * frames).clamp(max=30))
    moved = slots.centre + slots.velocity * (1 - kept) / forgetting
    faded = replaced(type(slots)(*[field * kept for field in slots]), centre=moved, overdue=slots.overdue)
    counts = {name: getattr(pixel, name) * kept for name in ("photons", "exposure", "recent_photons")}
    blur = NO_FRAME - state.pending
    blur = blur + (_UNSEEN_DRIFT - blur).clamp(min=0) * (1 - kept)
    return pack(faded, replaced(pixel, **counts), state.background * kept, NO_FRAME - blur)
