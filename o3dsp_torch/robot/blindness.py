"""Tells when a sensor that still sends photons no longer sees: when it is covered, dazzled or in dense fog.

A filter remembers, and one pixel takes dozens of missing returns to give a surface up. All pixels together
take about one each. So the surfaces are held against the newest photons of the whole image.
"""

import math
from collections import deque

import numpy as np

from ..outputs.sight import Sight
from ..outputs.writer import Sensor, Snapshot

_MOST_VALUES = 2**18  # of the newest frames, which bounds the cost of a map
_WINDOW = 3.0  # pulse widths on each side of a surface; a flank as wide lies beyond each
_SIGMAS = 4.0  # by which counts must differ for it to be no chance
_LEAST_SHARE = 0.25  # of the returns that the map expects
_TAIL = 0.1  # of a pulse's photons, which may come in its later flank


def _counts_before(counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """From histograms (H, W, bins), the counts before each of the `shares` (K, H, W) of the period."""
    place = np.moveaxis(shares, 0, -1) * counts.shape[-1]
    index = np.minimum(place.astype(int), counts.shape[-1] - 1)
    through, own = (np.take_along_axis(x, index, -1) for x in (counts.cumsum(-1, float), counts))
    return np.moveaxis(through - own * (index + 1 - place), -1, 0)


class Blindness:
    """`watch` all photons, `check` each map, and ask for the `reason` with each scan.

    Args:
        max_unknown: the share of pixels of which nothing may be known.
        min_surface: the share of pixels that must show a surface.
        patience: seconds for which surfaces count after the photons last bore them out.
        mask: (H, W), True at pixels that are in neither share.
    """

    def __init__(
        self,
        max_unknown: float = 1.0,
        min_surface: float = 0.0,
        patience: float = 1.0,
        mask: np.ndarray | None = None,
    ) -> None:
        self._max_unknown = max_unknown
        self._min_surface = min_surface
        self._patience = patience
        self._mask = mask
        self._photons: deque[np.ndarray] = deque()
        self.forget()

    def forget(self) -> None:
        self._photons.clear()
        self._judged = self._confirmed = -math.inf
        self._returns, self._is_refuted = np.zeros(3), False

    def watch(self, photons: np.ndarray) -> None:
        """Frames (n, H, W), or histograms (n, H, W, bins)."""
        if self._photons and self._photons[0].shape[1:] != photons.shape[1:]:
            self._photons.clear()
        self._photons.append(photons[-max(1, _MOST_VALUES // photons[0].size) :])
        while len(self._photons) > 1 and sum(x.size for x in self._photons) > _MOST_VALUES:
            self._photons.popleft()

    def newest(self) -> np.ndarray:
        """The photons since the last call, for the map that is now to be made."""
        photons = np.concatenate(self._photons)
        self._photons.clear()
        return photons

    def _used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape, bool) if self._mask is None else ~self._mask

    def check(self, snapshot: Snapshot, sight: Sight, photons: np.ndarray, now: float) -> None:
        """Whether its `newest` photons bear out a map's surfaces. `now` is in seconds."""
        sensor, surface, elapsed, self._judged = snapshot.sensor, snapshot.estimate, now - self._judged, now
        width = _WINDOW * sensor.pulse_std
        is_sure = (snapshot.surface.valid & (surface.std < snapshot.guess)).numpy()
        found = is_sure & self._used(surface.tof.shape)
        tof = np.where(found, surface.tof.numpy() - sensor.origin, 0)
        if photons.ndim == 4:
            width = max(width, sensor.period / photons.shape[-1])

        around = [tof + k * width for k in (-2, -1, 1, 2)]
        ends = np.zeros(tof.shape), np.full(tof.shape, sensor.period)
        edges = np.stack([*around, *ends]).clip(0, sensor.period)
        if photons.ndim == 4:
            counts = np.where(np.isfinite(photons) & (photons > 0), photons, 0).sum(0)
            below = _counts_before(counts, edges / sensor.period)
        else:
            below = np.stack([(photons < edge).sum(0, np.int32) for edge in edges.astype(photons.dtype)])
        before, hits, after, _, total = np.diff(below, axis=0)
        expected = total * surface.signal_prob.numpy()

        # At the start of the gate a surface has no earlier flank, and the pile-up of a dazzle looks like one.
        near, far = found & (tof < 2 * width), found & (tof >= 2 * width)
        returns = np.array([x[far].sum() for x in (hits, before + after, expected)])
        surfaces = far.sum() * self._are_borne_out(returns, now, elapsed)
        surfaces += near.sum() * (after[near].sum() + 1 < _TAIL * hits[near].sum())
        # The network lets go before each pixel's counts do. What those still hold is no new evidence.
        lingers = not surfaces and np.isfinite(sight.obstacles).any()
        self._is_refuted = bool(surfaces < found.sum() / 2 or lingers)

    def reason(self, sensor: Sensor, sight: Sight, is_counted: bool) -> str | None:
        """Why the sensor is blind, or None if it sees. `is_counted` says that the filter has `clear_tof`."""
        used = self._used(sight.clear.shape)
        found = np.isfinite(sight.obstacles).any(0) & used
        # A pixel that is not clear for even a pulse width is covered.
        is_open = sight.clear > sensor.pulse_std * sensor.geometry()[1].metres_per_bin
        surfaces, known = (
            (0, 0) if self._is_refuted else (found.sum(), (is_open if is_counted else found)[used].sum())
        )
        unknown = 1 - known / max(used.sum(), 1)
        if unknown > self._max_unknown:
            cause = (
                "the newest photons do not bear out its surfaces"
                if self._is_refuted
                else "it may be covered, dazzled, in fog, without its laser or just started"
            )
            return f"{cause}; {unknown:.0%} of the pixels are unknown, over outputs.max_unknown"
        if surfaces < self._min_surface * used.sum():
            return f"{surfaces / used.sum():.0%} of the pixels show a surface, under outputs.min_surface"
        return None

    def _are_borne_out(self, returns: np.ndarray, now: float, elapsed: float) -> bool:
        """Sums photons at the surfaces, beside them and expected at them, until those settle the question."""
        self._returns = self._returns * math.exp(-elapsed / self._patience) + returns
        hits, flanks, expected = self._returns
        excess, doubt = hits - flanks, _SIGMAS * math.sqrt(hits + flanks + 1)
        if excess + doubt < _LEAST_SHARE * expected:
            self._confirmed, self._returns = -math.inf, np.zeros(3)
        elif excess > doubt:
            self._confirmed, self._returns = now, np.zeros(3)
        return now - self._confirmed <= self._patience
