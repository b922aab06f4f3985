"""A zone counts only each pulse's first photon, so in bright light its floor falls across the window."""

import numpy as np

_SIGMAS = 3.0
_LEAST_LEAD = 4  # bins
_LEAST_FALL, _MOST_FALL = 0.02, 4.0  # e-foldings across the window


def levelling(counts: np.ndarray, lead: int) -> np.ndarray:
    """(P, bins): the share of each bin's counts that it would have if it had as few pulses left as the last.

    Only ambient light's share of the pile-up is undone, so a bright near surface stays the strongest. The
    first `lead` bins come before zero range and hold that light alone. A late surface can hide the fall, but
    never feign one.
    """
    filled = np.flatnonzero(counts.any(0))
    if lead < _LEAST_LEAD or len(filled) < 4 * lead:
        return np.ones(counts.shape)
    end, late = filled[-1], len(filled) // 6
    fired = counts.cumsum(-1, float) - counts / 2
    first, before = (x[:, :lead].mean(-1) for x in (counts, fired))
    last, after = (np.median(x[:, end + 1 - late : end + 1], -1) for x in (counts, fired))
    falls = first - last > _SIGMAS * np.sqrt(first / lead + 1.6 * last / late + 1)
    # The floor is proportional to the pulses that have not fired, so each photon lowers it by `rate`.
    rate = np.where(falls, (first - last) / np.maximum(after - before, 1), 0).clip(0, _MOST_FALL / end)
    return np.exp(np.outer(rate * (rate * end > _LEAST_FALL), (np.arange(counts.shape[1]) - end).clip(max=0)))
