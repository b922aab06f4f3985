"""Finds the sensor's mode, its zero and its channels' bin widths, by its firmware's distances."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...errors import InputError
from ...filters import checks
from ...geometry import Timing
from ..logs import Log, check_steady
from ..options import ReadOptions
from .profile import Mode
from .resampling import peak_positions

NEAR_BINS = 4  # behind the zero, where crosstalk lies
_SLACK_METRES, _SLACK_SHARE, _SLACK_BINS = 0.03, 0.06, 0.25  # between a peak and its distance
_LEAST_ZONES = 3  # with a distance
_FITS, _FITS_WELL, _TIE = 0.25, 0.6, 0.1  # shares of the zones
_CLOSER, _CLOSER_METRES = 2.0, 0.005  # the best mode's misfit must beat the next, where the zero is free
_PEAK_NOISE, _LIKELY_DELAY, _INDEPENDENT = 0.15, 0.3, 16  # bins; bins; so many peaks of a channel, at most


def _metres(mode: Mode) -> float:
    return Timing(mode.bin_seconds or 1.0).metres_per_bin


class Evidence(NamedTuple):
    """A row for each zone and capture that has a distance."""

    capture: np.ndarray
    zone: np.ndarray
    peaks: np.ndarray  # (n, 2): the highest, and the highest behind the crosstalk
    distances: np.ndarray  # (n, targets), along the ray

    @classmethod
    def of(cls, log: Log, zero: float, drifts: np.ndarray, cosines: np.ndarray) -> "Evidence | None":
        """`drifts` are each capture's in bins, and a zone's distances are its ranges times its cosine."""
        if log.distances is None or (seen := np.isfinite(log.distances[..., 0])).sum() < min(
            _LEAST_ZONES, seen.size
        ):
            return None
        # Sunlight makes the floor fall from the first bin, which is no peak.
        (capture, zone), reach = np.nonzero(seen), log.shape[-1] // 2
        padded = np.pad(log.channels[seen].astype(np.float32), ((0, 0), (reach, reach)), "edge")
        counts = ndimage.white_tophat(padded, (1, reach | 1))[:, reach:-reach]
        behind = int(np.clip(round(zero) + NEAR_BINS, 0, counts.shape[-1] - 3))
        peaks = np.stack([peak_positions(counts), behind + peak_positions(counts[:, behind:])], 1)
        return cls(capture, zone, peaks - drifts[capture, None], log.distances[seen] / cosines[zone, None])

    def _gaps(self, mode: Mode) -> np.ndarray:
        return abs((self.peaks[:, :, None] - (mode.zero or 0.0)) * _metres(mode) - self.distances[:, None])

    def fits(self, mode: Mode) -> np.ndarray:
        """In which rows some peak lies at some distance."""
        slack = _SLACK_METRES + _SLACK_SHARE * self.distances[:, None] + _SLACK_BINS * _metres(mode)
        return (self._gaps(mode) < slack).any((1, 2))

    def misfit(self, mode: Mode) -> float:
        return float(np.quantile(np.nanmin(self._gaps(mode), (1, 2)), 0.8))

    def with_zero(self, mode: Mode) -> Mode:
        return dataclasses.replace(
            mode, zero=float(np.median(self.peaks[:, 0] - self.distances[:, 0] / _metres(mode)))
        )

    def with_own_width(self, mode: Mode) -> Mode:
        bins = np.maximum(self.peaks[:, 1] - (mode.zero or 0.0), 1)
        return dataclasses.replace(
            mode, bin_seconds=float(np.median(self.distances[:, 0] / bins)) / _metres(Mode())
        )

    def in_unit(self, units: tuple[float, ...], mode: Mode | None) -> "Evidence":
        """The first of the `units`, unless the `mode` is known and fits another."""
        each = [self._replace(distances=unit * self.distances) for unit in units]
        return next((x for x in each if mode and x.fits(mode).mean() > _FITS), each[0])

    def modes_of(self, modes: dict[str, Mode], captures: int) -> list[str | None]:
        """Of each capture, the one mode that plainly fits it."""
        zones = np.bincount(self.capture, minlength=captures)
        shares = np.stack(
            [np.bincount(self.capture, self.fits(x), captures) / zones.clip(1) for x in modes.values()]
        )
        is_plain = (zones >= _LEAST_ZONES) & (shares.max(0) > _FITS_WELL) & ((shares > _FITS).sum(0) == 1)
        return [
            f"mode {list(modes)[k]}" if plain else None
            for k, plain in zip(shares.argmax(0), is_plain, strict=True)
        ]

    def timers(self, mode: Mode, channels: int) -> np.ndarray:
        """(3, channels): a peak at t is stored at t + gain * (t + 0.5) + delay. The third is the gain's std.

        Bins stretch from the timer's start, so one distance gives the gain, and several give the delay too.
        """
        spread, found = mode.bin_spread or 0.0, np.zeros((3, channels))
        wanted = (mode.zero or 0.0) + self.distances[:, 0] / _metres(mode)
        late = self.peaks[:, 1] - wanted
        usable = (wanted > (mode.zero or 0.0) + 2 * NEAR_BINS) & (abs(late) < 3 * spread * wanted)
        prior = np.diag([(2 * spread) ** -2, _LIKELY_DELAY**-2])
        for channel in range(channels):
            rows = usable & (self.zone % channels == channel)
            basis, gaps = np.stack([wanted[rows] + 0.5, np.ones(rows.sum())]), late[rows]
            fit = np.array([np.median(gaps / basis[0]) if rows.any() else 0.0, 0.0])
            for _ in range(4):  # a zone whose peak is another surface's counts for little
                weights = min(1, _INDEPENDENT / max(rows.sum(), 1)) / (
                    _PEAK_NOISE**2 + (gaps - fit @ basis) ** 2
                )
                covariance = np.linalg.inv(prior + basis * weights @ basis.T)
                fit = covariance @ (basis * weights) @ gaps
            found[:, channel] = *fit, min(spread, covariance[0, 0] ** 0.5)
        return found


def _unclear(modes: dict[str, Mode], cause: str) -> InputError:
    return InputError(f"{cause}; set sensor.mode to one of {', '.join(modes)}, or give sensor.bin_seconds")


def _with_free_zero(modes: dict[str, Mode], stated: str | None, found: Evidence) -> tuple[str, Mode]:
    """A free zero fits any mode to a flat wall, so only the differences between the ranges tell."""
    modes = {name: found.with_zero(mode) for name, mode in modes.items()}
    misfits = {name: found.misfit(mode) for name, mode in modes.items()}
    fair = [name for name in modes if misfits[name] < _CLOSER * min(misfits.values()) + _CLOSER_METRES]
    if stated is None and len(fair) > 1:
        raise _unclear(modes, "the firmware's distances fit several modes")
    if stated and found.fits(modes[stated]).mean() < _FITS and found.fits(modes[fair[0]]).mean() > _FITS_WELL:
        raise InputError(f"the firmware's distances fit sensor.mode={fair[0]}, and not {stated}")
    return (name := stated or fair[0]), modes[name]


def find_mode(
    modes: dict[str, Mode], options: ReadOptions, log: Log | None, found: Evidence | None, notes: list[str]
) -> tuple[str, Mode]:
    """Its name, and the mode with its zero where that is known."""
    if not modes:
        return "", Mode()
    checks.choice("sensor.mode", options.mode, (None, *modes))
    stated = options.mode or (log and log.mode) or (next(iter(modes)) if len(modes) == 1 else None)
    if stated not in (None, *modes):
        if len(modes) == 1 and not options.bin_seconds:
            raise InputError(
                f"the log is in the mode {stated}, and the profile is for {next(iter(modes))}; give "
                "sensor.profile a calibration of that mode"
            )
        stated = None
    name = stated or (log.usual_mode if log and log.usual_mode in modes else None) or next(iter(modes))
    mode = dataclasses.replace(modes[name], bin_seconds=options.bin_seconds or modes[name].bin_seconds)
    if found is None or mode.bin_seconds is None:
        if stated or options.bin_seconds:
            if mode.zero is None and log:
                return name, dataclasses.replace(mode, zero=log.zero)
            return name, mode
        # A stream is in the mode in which the sensor starts, and a program's log in that program's.
        if log.usual_mode if log else mode.zero is not None:
            notes.append(f"nothing tells the sensor's mode, so took the usual {name} (sensor.mode)")
            return name, mode
        if options.profile is not None:
            raise _unclear(modes, "nothing tells the sensor's mode")
        notes.append(
            f"nothing tells the sensor's mode; for metres, set sensor.mode to one of {', '.join(modes)}"
        )
        return name, dataclasses.replace(mode, bin_seconds=None)
    if mode.zero is None:
        return _with_free_zero(
            {name: mode} if options.bin_seconds else modes, name if options.bin_seconds else stated, found
        )
    check_steady(found.modes_of(modes, int(found.capture[-1]) + 1), options)
    shares = {key: found.fits(x).mean() for key, x in modes.items()}
    best = max(shares, key=shares.__getitem__)
    if options.bin_seconds or shares[name] >= (_FITS if stated else max(_FITS, shares[best] - _TIE)):
        return name, mode
    if shares[best] >= (_FITS_WELL if stated else _FITS):
        if options.mode:
            raise InputError(f"the firmware's distances fit sensor.mode={best}, and not {options.mode}")
        return best, modes[best]
    if found.fits(own := found.with_own_width(mode)).mean() > _FITS_WELL:
        raise InputError(
            f"the firmware's distances do not fit the mode {name}; set "
            f"sensor.bin_seconds={own.bin_seconds:.3g} "
            f"if they are right, or sensor.bin_seconds={mode.bin_seconds:.3g} if the mode is"
        )
    if not stated:
        raise _unclear(modes, "the firmware's distances fit none of the sensor's modes")
    notes.append("most of the firmware's distances lie at no peak of the histograms, so they were not used")
    return name, mode
