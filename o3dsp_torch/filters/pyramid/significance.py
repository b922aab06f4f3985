"""Tests on one box of a pixel's counts: whether it stands out, and whether its memories agree."""

import math

import torch
from torch import Tensor

from ..backends import can_peek
from .cfar import BOX, CORRELATED, FALL, RIPPLE, SHARED, Histograms, anscombe, dispersion
from .neighbours import rows_at
from .state import Sensor

NOISE = 0.5 * math.sqrt(SHARED + 1 / 3)  # of the root of a box less that of its floor, for whole photons
SHOWS = 3.0  # sigmas at which photons support a range that was found by other means
LASTS = 4.0  # the same for a return that the CFAR test found nearby, or in another memory
CHANGED = 1.6  # between the roots of two memories' counts, in one frame's noise: about 4.5 sigmas


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Entry `index` (P,) of each pixel's last axis."""
    index = index.view(-1, *[1] * (values.ndim - 1)).expand(*values.shape[:-1], 1)
    return values.gather(-1, index).squeeze(-1)


def first_set(flags: Tensor) -> Tensor:
    """(P,): the first that is set in each row, or the row's length."""
    return (flags.long().cumsum(1) == 0).sum(1)


def height_of(seen: Tensor, floor: Tensor, noise: Tensor) -> Tensor:
    return ((seen + 1e-6).sqrt() - (floor + 1e-6).sqrt()) / noise


def presence_of(height: Tensor) -> Tensor:
    """0.7 where a return only just lasts."""
    return 1 - 10 / (height.square() + 20)


def shortfall(seen: Tensor, due: Tensor, dispersion: Tensor) -> Tensor:
    """The sigmas by which a memory has `seen` less than is `due` by another."""
    offset = anscombe(dispersion)
    return height_of(due + offset, seen + offset, CORRELATED * NOISE * dispersion.sqrt())


def unchanged(seen: Tensor, exposure: Tensor, sensor: Sensor, tolerance: float = 0.0) -> Tensor:
    """(P,): the longest memory whose `seen` (P, K, L) is at the rate of all shorter ones."""
    due = seen[..., 1:] * (exposure[:, :-1] / exposure[:, 1:]).unsqueeze(1)
    found, due = (seen[..., :-1] + 0.25).sqrt(), (due + 0.25).sqrt()
    change = (found - due).abs().sub(due, alpha=tolerance / 2).amax(1)
    changed = change > CHANGED * dispersion(exposure, sensor.memories)[:, :-1].sqrt()
    return first_set(changed)


def gathered(own: Histograms, cells: Tensor) -> Tensor:
    """The counts (P, K, L) in `cells` (P, K), with none outside the period."""
    inside = cells.clamp(0, own.counts.shape[1] - 1)
    rows = (torch.arange(len(cells), device=cells.device) if own.rows is None else own.rows).unsqueeze(1)
    if can_peek(cells) and not own.counts.requires_grad:  # NumPy copies a cell's memories as one
        counts = torch.from_numpy(own.counts.numpy()[rows.numpy(), inside.numpy()])
    else:
        counts = rows_at(own.counts.flatten(0, 1), rows * own.counts.shape[1] + inside)
    return counts * (inside == cells).unsqueeze(2)


def box_at(own: Histograms, sensor: Sensor, tof: Tensor) -> tuple[Tensor, Tensor]:
    """The photons (P, K, L) in the boxes at `tof` (P, K), and their floors by the boxes on each side."""
    offsets = torch.arange(-1, 2, device=tof.device)
    offsets = (offsets + 2 * BOX * offsets.unsqueeze(1)).flatten()
    cells = (tof.detach() / sensor.cell).round().long().unsqueeze(2) + offsets
    counts = gathered(own, cells.flatten(1)).detach().unflatten(1, (-1, 3, BOX))
    ahead, seen, behind = (counts[:, :, :, 0] + counts[:, :, :, 1] + counts[:, :, :, 2]).unbind(2)
    ahead = torch.where(cells[..., :1] < 0, behind * FALL**2, ahead)
    return seen, RIPPLE * torch.minimum(0.5 * (ahead + behind), 2 * ahead)
