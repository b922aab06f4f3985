"""What each pixel gains when its past is moved.

Moving harms what travels with the camera. It also smears a steep, faint floor that the camera drives along,
whose ranges would have stayed as they were.
"""

import torch
from torch import Tensor

from ..filters.pyramid.neighbours import mean_around
from .alignment import Fit
from .views import Grid

_MOST = 3.0  # nats that a pixel's photons say in one step
_OWN, _IMAGE = 0.3, 0.5  # the say of the pixel and of the whole image, beside the 3x3 pixels around
_PLENTY = 100.0  # returns in a step, with which a pixel needs no past, and loses by its rounding to cells
_SWEEP = 0.35  # pixels a step, from which no unmoved counts stay sharp


def gain_of(fit: Fit, unmoved_odds: Tensor, step: Tensor, distance: Tensor, grid: Grid) -> Tensor:
    """(B, H, W): nats by which the key frame foretold the photons of this `step` (B, 6) better.

    Other pixels speak for one only if it has a surface as plain as theirs, or if the image sweeps by.
    """
    own = (fit.odds - unmoved_odds).clamp(-_MOST, _MOST)
    others = mean_around(own.unsqueeze(-1), 3).squeeze(-1) + _IMAGE * own.mean((1, 2), keepdim=True)
    aside = step[:, 3:5] / distance.clamp(min=1).unsqueeze(1)
    sweep = grid.camera.fx * torch.hypot(step[:, 1] + aside[:, 0], step[:, 0] - aside[:, 1]) / _SWEEP
    plain = fit.share / (fit.share.mean((1, 2), keepdim=True) + 1e-3)
    heeded = torch.maximum(plain**3, sweep.view(-1, 1, 1) ** 4).clamp(max=1)
    return (_OWN * own + heeded * others) * (fit.returns < _PLENTY)
