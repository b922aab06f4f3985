"""A profile as it applies to one recording or stream."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...filters.pulse import Pulse
from ..logs import Log
from ..options import ReadOptions
from . import firmware, zones
from .crosstalk import at_zero_range, without_crosstalk
from .profile import Profile, ZoneMap
from .resampling import advanced, peak_positions
from .response import pulse_of, response_peak

_FIRST_CAPTURES = 8  # whose reference sets the time axis
_STUDIED = 48  # captures
_LEAST_SHIFT = 0.05  # bins; less is the reference's noise
_BLUR = 1.0  # bins, so that a peak's position does not depend on where in a bin it falls
_BRIGHTEST = 2.0  # with no reference, the typical limit of crosstalk over the median zone's
_LESS = 0.7  # of the crosstalk that was found: what shows that a near surface was taken for some of it
_CLEAR_REFERENCE = 10.0  # standard deviations


def _has_pulse(references: np.ndarray) -> np.ndarray:
    floor = np.median(references, -1)
    return references.max(-1) - floor > _CLEAR_REFERENCE * np.sqrt(floor.clip(0) + 1)


class Setup:
    """`shape` is that of the pixels as they are stored. A `log` must hold only zones.

    Attributes:
        order: each pixel's place among the stored ones.
        response: the reference's pulse, and `reference_peak` where all captures' are moved to.
        near_is_real: the firmware saw surfaces where crosstalk would be.
    """

    def __init__(
        self,
        profile: Profile,
        shape: tuple[int, int],
        options: ReadOptions,
        notes: list[str],
        log: Log | None = None,
    ) -> None:
        self.profile, self._keeps_crosstalk = profile, options.keep_reflection
        self.zone_map_name, self.zone_map = self._zone_map(shape, options, log)
        self.shape, self.order = self.zone_map.shape, self.zone_map.order
        measured = profile.calibration
        if measured is not None and measured.mask.shape != self.shape:
            raise InputError(
                f"its images are {self.shape}, and {profile.name} was calibrated on {measured.mask.shape}; "
                "calibrate again, or check sensor.profile"
            )
        self._delays = None if measured is None or options.offsets is not None else measured.delays
        self.response: np.ndarray | None = None
        self.reference_peak: float | None = None
        self.reference_counts: float | None = None
        studied = None if log is None else self._study(log)
        reference = None if self.response is None else response_peak(self.response)
        warnings: list[str] = []
        self.mode_name, self.mode = firmware.find_mode(profile, options.mode, studied, reference, warnings)
        notes += [self._description(), *warnings]
        if self.mode.bin_seconds and self.mode.zero is None:
            notes.append(
                "warning: the zero of range is unknown, so all ranges share a shift; set sensor.time_offset, "
                "or calibrate on a wall"
            )
        if measured is not None and log is not None and log.mode not in (None, *profile.modes):
            notes.append(
                f"warning: the log is in the mode {log.mode}, and {profile.name} was calibrated in "
                f"{self.mode_name}; give sensor.profile a calibration of that mode"
            )
        near = firmware.sees_near(log, self.mode)
        self.near_is_real, self._notes = bool(near), notes
        self._crosstalk: np.ndarray | None = None
        if studied is not None:
            self._find_crosstalk(studied, near)

    def _find_crosstalk(self, aligned: Log, near: bool | None) -> None:
        profile = self.profile
        if (
            self._keeps_crosstalk
            or profile.calibration
            or self.response is None
            or not profile.most_crosstalk
        ):
            return
        limit = math.inf if near is False else profile.most_crosstalk * (self.reference_counts or 0)
        self._crosstalk = at_zero_range(aligned.channels[:, self.order], self.response, limit)
        if self._crosstalk is not None:
            self._notes.append(
                f"left out the sensor's crosstalk at bin {self.response.argmax()}; "
                "data.keep_reflection=true keeps it"
            )

    def look_for_crosstalk(self, log: Log) -> None:
        """In a stream's later captures, if something near the sensor hid it in the first."""
        if self._crosstalk is None:
            self._find_crosstalk(self._aligned(log), firmware.sees_near(log, self.mode))

    @property
    def lacks_reference(self) -> bool:
        """Whether only the mode's zero of range says where the crosstalk is."""
        known = self.profile.calibration is not None or self.response is not None or self._keeps_crosstalk
        return self.profile.multizone and not known

    def crosstalk_from(self, captures: np.ndarray) -> None:
        """With no reference, from stored captures (n, zones, bins). The least that was seen is kept."""
        assert self.mode.zero is not None
        peak, bins = self.mode.zero - (self.mode.zero_after_reference or 0), np.arange(captures.shape[-1])
        response = np.exp(-0.5 * np.square((bins - peak) / (self.mode.pulse_std or 1.0)))
        zones = captures[:, self.order]
        if (found := at_zero_range(zones, response, math.inf)) is not None:
            found = at_zero_range(zones, response, _BRIGHTEST * float(np.median(found.sum(-1))))
        if found is not None and (self._crosstalk is None or found.sum() < _LESS * self._crosstalk.sum()):
            self._crosstalk = found

    @property
    def exposure(self) -> float:
        """Over that of the calibration, where the references tell."""
        then = self.profile.calibration and self.profile.calibration.reference_counts
        return self.reference_counts / then if self.reference_counts and then else 1.0

    @property
    def reorders(self) -> bool:
        return bool((self.order != np.arange(len(self.order))).any())

    @cached_property
    def pulse(self) -> Pulse | None:
        """The one that was calibrated, or else the reference's."""
        measured = self.profile.calibration
        if measured is not None and measured.pulse is not None:
            return pulse_of(measured.pulse, measured.pulse_step)
        return None if self.response is None else pulse_of(self.response)

    def _zone_map(self, shape: tuple[int, int], options: ReadOptions, log: Log | None) -> tuple[str, ZoneMap]:
        is_custom = options.profile is None and not zones.has_map(self.profile, math.prod(shape))
        if is_custom or not self.profile.zone_maps or (options.pixel_order and self.profile.multizone):
            return "", ZoneMap(shape)
        maps = self.profile.zone_maps.values()
        if options.shape and self.profile.multizone and all(x.shape != shape for x in maps):
            # The user's own zones are numbered in the sensor's direction too.
            return "", ZoneMap(shape, mirrored=next(iter(maps)).mirrored)
        number = None if log is None else log.zone_map
        return zones.zone_map(self.profile, math.prod(shape), options.zone_map, number)

    def _study(self, log: Log) -> Log:
        """Take the pulse from the reference, and give some of the captures, aligned by it."""
        measured = self.profile.calibration
        if log.references is not None and (clear := _has_pulse(log.references)).any():
            references = log.references[clear]
            peaks = peak_positions(references, _BLUR)
            stored = None if measured is None else measured.reference_peak
            self.reference_peak = float(np.median(peaks[:_FIRST_CAPTURES])) if stored is None else stored
            self.reference_counts = float(np.median(references.sum(-1)))
            self.response = advanced(references, peaks - self.reference_peak).sum(0)
        return self._aligned(log)

    def _aligned(self, log: Log) -> Log:
        chosen = np.unique(np.linspace(0, len(log.counts) - 1, _STUDIED).astype(int))
        counts = log.channels[chosen]
        if log.references is not None:
            counts = np.stack([self._moved(log.channels[k], self._drift(log.references[k])) for k in chosen])
        distances = None if log.distances is None else log.distances[chosen]
        return dataclasses.replace(log, counts=counts, references=None, distances=distances)

    def _description(self) -> str:
        facts = [f"zone map {self.zone_map_name}"] * bool(self.zone_map_name and self.profile.multizone)
        facts += [f"mode {self.mode_name}"] * (len(self.profile.modes) > 1)
        facts += [f"bins of {self.mode.bin_seconds:.4g} s"] if self.mode.bin_seconds else []
        facts += [] if self.mode.zero is None else [f"zero range at {self.mode.zero:.6g}"]
        said = f": {', '.join(facts)}" * bool(facts)
        return f"took the profile {self.profile.name} ({self.profile.sensor}){said} (sensor.profile)"

    def _drift(self, reference: np.ndarray | None) -> float:
        if reference is None or self.reference_peak is None or not _has_pulse(reference):
            return 0.0
        drift = float(peak_positions(reference, _BLUR)) - self.reference_peak
        return drift if abs(drift) > _LEAST_SHIFT else 0.0

    @staticmethod
    def _moved(counts: np.ndarray, delay: np.ndarray | float) -> np.ndarray:
        """Bins at the end that the sensor never fills stay empty."""
        filled = np.flatnonzero(counts.any(0))
        if not np.any(delay) or not len(filled):
            return counts
        end = filled[-1] + 1 if np.median(counts) else counts.shape[1]
        return np.pad(advanced(counts[:, :end], delay), ((0, 0), (0, counts.shape[1] - end)))

    def _crosstalk_in(self, bins: int) -> np.ndarray | None:
        measured = self.profile.calibration
        if measured is not None and not self._keeps_crosstalk and self._crosstalk is None:
            self._crosstalk = self.exposure * measured.crosstalk_between(np.arange(bins + 1) - 0.5)
        return self._crosstalk

    def corrected(
        self, counts: np.ndarray, reference: np.ndarray | None = None, unit: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """One stored capture (zones, bins) as the image's histograms, and the crosstalk's photons in it.

        `unit` is a photon's value in each of the image's pixels, where the file's values are not counts.
        """
        counts, removed = self._moved(counts[self.order], self._drift(reference)), 0.0
        if (crosstalk := self._crosstalk_in(counts.shape[1])) is not None:
            if unit is not None:
                crosstalk = crosstalk / np.where(unit > 0, unit, np.inf)[:, None]
            clean = without_crosstalk(counts, crosstalk)
            counts, removed = clean, float((counts - clean).sum())
        return counts if self._delays is None else self._moved(counts, self._delays.ravel()), removed
