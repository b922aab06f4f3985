"""The light that goes from the laser to the detector without leaving the sensor or its cover."""

import numpy as np
from scipy import ndimage

_MARGIN, _SIGMAS = 1.25, 3.0  # it varies with dirt and heat, and the least excess would become a surface
_DRIFT = 0.25  # bins by which it may have moved
_BEFORE, _AFTER, _TAIL = 3, 2, 12  # bins around the reference: where it may peak, and where it ends
_STANDS_OUT = 5.0  # standard deviations
_UNEVEN = 3.0  # a zone's over the typical limit
_LEAD = 8  # bins before the crosstalk that show the ambient light there
_QUIET = 1.3  # times the least light at zero range, in the captures that have nothing near


def _ambient(counts: np.ndarray, first: int) -> np.ndarray:
    """Its level at the bin `first`. Behind a bright return it is lower, since the detector has fired."""
    level, lead = np.median(counts, -1, keepdims=True), counts[..., max(0, first - _LEAD) : first]
    if lead.shape[-1] < _LEAD / 2:
        return level
    early = np.median(lead, -1, keepdims=True)
    return np.where(early > level + _SIGMAS * np.sqrt((level + 1) / lead.shape[-1]), early, level)


def without_crosstalk(counts: np.ndarray, crosstalk: np.ndarray) -> np.ndarray:
    """Histograms (P, bins) less all that `crosstalk` could explain. A brighter surface there remains."""
    beside = np.pad(crosstalk, ((0, 0), (1, 1)))
    most = crosstalk + _DRIFT * (np.maximum(beside[:, :-2], beside[:, 2:]) - crosstalk).clip(0)
    floor = _ambient(counts, int(most.any(0).argmax()))
    return np.maximum(counts - _MARGIN * most - _SIGMAS * np.sqrt(most), np.minimum(counts, floor))


def _fading(flank: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """A flank from its peak on. Where a surface makes it rise again, it goes on as the `pulse` does."""
    rises = np.flatnonzero(np.diff(flank) > 0)
    last = rises[0] if len(rises) else len(flank) - 1
    fall = np.minimum.accumulate(np.pad(pulse, (0, len(flank)))[last : len(flank)])
    return np.concatenate([flank[:last], flank[last] * fall / max(fall[0], 1e-30)])


def at_zero_range(captures: np.ndarray, response: np.ndarray, limit: float) -> np.ndarray | None:
    """(P, bins) from captures (n, P, bins) of any scene, as the peak at that of the reference's `response`.

    A surface that near is far brighter, so a peak of over `limit` photons is not taken for crosstalk.
    """
    reference, pulse = int(response.argmax()), (response - np.median(response)).clip(0)
    start, stop = max(0, reference - _BEFORE), reference + _AFTER + 1
    # Each zone's quietest captures are those in which nothing was near it.
    light = (captures - _ambient(captures, start))[..., start:stop].sum(-1)
    least = np.quantile(light, 0.1, 0, method="lower")  # one odd capture must not set it
    quiet = light <= least + (_QUIET - 1) * abs(least) + _STANDS_OUT * np.sqrt(
        captures[..., start:stop].sum(-1)
    )
    counts, averaged = np.mean(captures, 0, where=quiet[..., None]), quiet.sum(0)[:, None]
    floor = _ambient(counts, start)
    excess, found = (counts - floor).clip(0), np.zeros_like(counts)
    is_clear = excess > _STANDS_OUT * np.sqrt((floor + 1) / averaged)
    is_top = (is_clear & (excess >= np.roll(excess, -1, -1)))[:, start:stop]
    for zone in np.flatnonzero(is_top.any(-1)):
        top = start + int(is_top[zone].argmax())  # the first, since a later one is a surface
        line, first = excess[zone], max(0, top - _BEFORE)
        found[zone, first : top + 1] = _fading(line[first : top + 1][::-1], pulse[reference::-1])[::-1]
        found[zone, top : top + _TAIL] = _fading(line[top : top + _TAIL], pulse[reference:])
    totals = found.sum(-1)
    if not 0 < np.median(totals) <= limit:
        return None
    # Where a surface or the noise hides it, it is taken to be like the other zones'.
    is_known = (totals > 0) & (totals <= _UNEVEN * limit)
    return np.where(is_known[:, None], found, np.minimum(excess, np.median(found[is_known], 0)))


def has_scene(captures: np.ndarray, first: int) -> np.ndarray:
    """(P,): whether a zone's counts ever rise from the bin `first` on. The crosstalk's tail only falls."""
    roots = 2 * np.sqrt(3 * ndimage.uniform_filter1d(captures[..., first:], 3).clip(0) + 0.375)
    return (roots - np.minimum.accumulate(roots, -1) > 2 * _STANDS_OUT).any((0, 2))
