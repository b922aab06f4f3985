"""Boxes before a sloping wall, as a few zones and a camera see them. It uses nothing of the package."""

import numpy as np
import torch
from scipy.special import ndtr

BINS, WIDTH = 128, 0.9


def scene(side=64, seed=0):
    """Each fine pixel's range in bins, and its albedo."""
    rng, (row, column) = np.random.default_rng(seed), (np.indices((side, side)) + 0.5) / side
    tof, albedo = 85 + 22 * column - 15 * row, np.full((side, side), 0.5)
    for near in (62, 48, 35):
        y, x = rng.uniform(0.15, 0.85, 2)
        angle = rng.uniform(0, 3)
        long, short = rng.uniform(0.1, 0.25, 2)
        u, v = (np.cos(a) * (column - x) + np.sin(a) * (row - y) for a in (angle, angle + np.pi / 2))
        inside = (abs(u) < long) & (abs(v) < short)
        tof[inside], albedo[inside] = near + 10 * u[inside], rng.choice([0.15, 0.9])
    return tof, albedo


def zones_of(fine, zones):
    side = len(fine) // zones
    return fine.reshape(zones, side, zones, side, *fine.shape[2:]).swapaxes(1, 2)


def counts_of(tof, albedo, zones=8, returns=1e4, ambient=3e3, zero=0.0, tail=0.0, seed=0):
    """A share `tail` of the returns is late, by 6 bins on average."""
    edges = np.arange(BINS + 1) - np.nan_to_num(tof, posinf=1e4)[..., None] - zero
    arrived = (1 - tail) * ndtr(edges / WIDTH) - tail * np.expm1(-edges.clip(0) / 6)
    rates = zones_of(np.diff(arrived) * (albedo / tof**2)[..., None], zones).sum((2, 3))
    rates = returns * rates / np.median(rates.sum(-1)[rates.sum(-1) > 0]) + ambient / BINS
    return torch.from_numpy(np.random.default_rng(seed).poisson(rates)).float()


def picture(albedo):
    return torch.from_numpy(albedo ** (1 / 2.2)).float()[None]
