"""A zone counts only each pulse's first photon, so in bright light its floor falls across the window."""

import numpy as np

_SIGMAS = 3.0
_LEAST_LEAD = 4  # bins
_STRETCHES = 6  # of the window, whose floors are compared
_LEAST_FALL, _MOST_FALL = 0.02, 4.0  # e-foldings across the window


def steady_fall(counts: np.ndarray) -> np.ndarray:
    """(...,): e-foldings a bin, where the floor of (..., bins) falls as one exponential; else 0."""
    size = counts.shape[-1] // _STRETCHES
    if size < 3:
        return np.zeros(counts.shape[:-1])
    levels = np.median(counts[..., : size * _STRETCHES].reshape(*counts.shape[:-1], _STRETCHES, size), -1) + 1
    falls, noise = -np.diff(np.log(levels.clip(1))), np.sqrt(3 / size / levels.clip(1)[..., 1:])
    usual = np.median(falls, -1)
    is_like = abs(falls - usual[..., None]) < _SIGMAS * noise + usual[..., None] / 3
    is_steady = (is_like.sum(-1) >= _STRETCHES - 2) & (usual > _SIGMAS * noise.mean(-1) / 2)
    return np.where(is_steady, usual / size, 0)


def _fall_from_lead(counts: np.ndarray, lead: int) -> np.ndarray:
    """The same, less the step behind a bright return.

    A late surface can hide the fall, but not feign it.
    """
    fired, late = counts.cumsum(-1, float) - counts / 2, counts.shape[1] // 6
    first, before = (x[:, :lead].mean(-1) for x in (counts, fired))
    last, after = (np.median(x[:, -late:], -1) for x in (counts, fired))
    falls = first - last > _SIGMAS * np.sqrt(abs(first / lead + 1.6 * last / late) + 1)
    # The floor is proportional to the pulses that have not fired, so each photon lowers it by this much.
    return np.where(falls, (first - last) / np.maximum(after - before, 1), 0)


def levelling(counts: np.ndarray, lead: int) -> np.ndarray:
    """(P, bins): the share of each bin's counts that it would have if it had as few pulses left as the last.

    Only ambient light's share of the pile-up is undone, so a bright near surface stays the strongest. The
    first `lead` bins come before zero range, and hold that light alone.
    """
    end = np.flatnonzero(counts.any(0)).max(initial=0)
    filled = counts[:, : end + 1]
    rate = _fall_from_lead(filled, lead) if _LEAST_LEAD <= lead <= end / 4 else steady_fall(filled)
    rate = rate.clip(0, _MOST_FALL / (end + 1)) * (rate * end > _LEAST_FALL)
    return np.exp(np.outer(rate, (np.arange(counts.shape[1]) - end).clip(max=0)))
