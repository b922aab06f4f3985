"""A profile as it applies to one recording or stream."""

import dataclasses
import math
from functools import cached_property

import numpy as np
import torch

from ...errors import InputError
from ...filters.pulse import Pulse
from ...geometry import SPEED_OF_LIGHT
from ..logs import Log
from ..options import ReadOptions
from . import firmware, zones
from .crosstalk import at_zero_range, has_scene, without_crosstalk
from .pile_up import levelling
from .profile import Mode, Profile, ZoneMap
from .resampling import advanced, peak_positions
from .response import pulse_of, response_peak

_FIRST_CAPTURES = 8  # whose reference sets the time axis
_STUDIED = 48  # captures
_LEAST_SHIFT = 0.05  # bins; less is the reference's noise
_BLUR = 1.0  # bins, so that a peak's position does not depend on where in a bin it falls
_RISE = 4.5  # bins before its peak in which a pulse starts
_BRIGHTEST = 2.0  # with no reference, the typical limit of crosstalk over the median zone's
_LESS = 0.7  # of the crosstalk that was found: what shows that a near surface was taken for some of it
_CLEAR_REFERENCE = 10.0  # standard deviations


def _has_pulse(references: np.ndarray) -> np.ndarray:
    floor = np.median(references, -1)
    return references.max(-1) - floor > _CLEAR_REFERENCE * np.sqrt(floor.clip(0) + 1)


def _moved(counts: np.ndarray, delay: np.ndarray | float, gain: np.ndarray | float = 0.0) -> np.ndarray:
    """As `advanced`, but bins at the end that the sensor never fills stay empty."""
    filled = np.flatnonzero(counts.any(0))
    if not (np.any(delay) or np.any(gain)) or not len(filled):
        return counts
    end = filled[-1] + 1 if np.median(counts) else counts.shape[1]
    return np.pad(advanced(counts[:, :end], delay, gain), ((0, 0), (0, counts.shape[1] - end)))


class Setup:
    """`shape` is that of the pixels as they are stored. A `log` must hold only zones.

    Attributes:
        order: each pixel's place among the stored ones.
        response: the reference's pulse, and `reference_peak` where all captures' are moved to.
        width_std: of each pixel's bins, as a share of their width, where that is in doubt.
        knows_crosstalk: the profile or the log says what the light at zero range is.
    """

    def __init__(
        self,
        profile: Profile,
        shape: tuple[int, int],
        options: ReadOptions,
        notes: list[str],
        log: Log | None = None,
    ) -> None:
        self.profile, self._options, self._notes = profile, options, notes
        self.zone_map_name, self.zone_map = self._zone_map(shape, log)
        self.shape, self.order = self.zone_map.shape, self.zone_map.order
        measured = profile.calibration
        if measured is not None and measured.mask.shape != self.shape:
            raise InputError(
                f"its images are {self.shape}, and {profile.name} was calibrated on {measured.mask.shape}; "
                "calibrate again, or check sensor.profile"
            )
        self.response: np.ndarray | None = None
        self.reference_peak: float | None = None
        self.reference_counts: float | None = None
        self._crosstalk: np.ndarray | None = None
        if log is not None and log.references is not None and (clear := _has_pulse(log.references)).any():
            self._take_reference(log.references[clear])
        self._modes = {name: self._with_zero(mode) for name, mode in profile.modes.items()}
        found, remarks = self._evidence(log), list[str]()
        self.mode_name, self.mode = firmware.find_mode(self._modes, options, log, found, remarks)
        notes += [self._description(), *remarks]
        if self.mode.bin_seconds and self.mode.zero is None:
            notes.append(
                "warning: the zero of range is unknown, so all ranges share a shift; set sensor.time_offset, "
                "or calibrate on a wall"
            )
        self._time_channels(found)
        # Zero range is where a sensor's own light peaks, unless its settings move the window.
        self._at_zero = self._modes[self.mode_name].zero if profile.multizone and self._modes else None
        sees_near = log is not None and self._sees_near(log).any()
        self.knows_crosstalk = bool(measured or self._at_zero is not None or sees_near)
        if log is not None:
            self.look_for_crosstalk(log, is_whole=True)

    def _zone_map(self, shape: tuple[int, int], log: Log | None) -> tuple[str, ZoneMap]:
        profile, options, maps = self.profile, self._options, list(self.profile.zone_maps.values())
        is_custom = options.profile is None and not zones.has_map(profile, math.prod(shape))
        if (log and log.has_own_zones) or (
            options.shape and profile.multizone and all(x.shape != shape for x in maps)
        ):
            # It is numbered in the same direction.
            return "", ZoneMap(shape, mirrored=bool(maps) and maps[0].mirrored)
        if is_custom or not maps or (options.pixel_order and profile.multizone):
            return "", ZoneMap(shape)
        return zones.zone_map(
            profile, math.prod(shape), options.zone_map, None if log is None else log.zone_map
        )

    def _take_reference(self, references: np.ndarray) -> None:
        peaks, measured = peak_positions(references, _BLUR), self.profile.calibration
        stored = None if measured is None else measured.reference_peak
        self.reference_peak = float(np.median(peaks[:_FIRST_CAPTURES])) if stored is None else stored
        self.reference_counts = float(np.median(references.sum(-1)))
        self.response = advanced(references, peaks - self.reference_peak).sum(0)

    def _with_zero(self, mode: Mode) -> Mode:
        if self.response is None or mode.zero_after_reference is None:
            return mode
        return dataclasses.replace(mode, zero=response_peak(self.response) + mode.zero_after_reference)

    def _drifts(self, log: Log) -> np.ndarray:
        """Of each capture, by its reference."""
        if log.references is None or self.reference_peak is None:
            return np.zeros(len(log.counts))
        drifts = peak_positions(log.references, _BLUR) - self.reference_peak
        return drifts * (_has_pulse(log.references) & (abs(drifts) > _LEAST_SHIFT))

    def _evidence(self, log: Log | None) -> firmware.Evidence | None:
        if log is None or not self._modes:
            return None
        cosines, stated = np.ones(len(self.order)), self._modes.get(self._options.mode or log.mode or "")
        if self.profile.perpendicular and (camera := self.zone_map.camera) is not None:
            cosines[self.order] = camera.rays(camera.pixels(torch.zeros(0)))[..., 2].flatten().numpy()
        zero = (stated or next(iter(self._modes.values()))).zero or 0.0
        found = firmware.Evidence.of(log, zero, self._drifts(log), cosines)
        return found and found.in_unit(log.distance_units, stated)

    def _time_channels(self, found: firmware.Evidence | None) -> None:
        """Each pixel's gain and delay: as calibrated on walls, or else as the firmware's distances show."""
        measured, spread, zones = self.profile.calibration, self.mode.bin_spread, len(self.order)
        self._gains, self._delays = np.zeros((2, zones))
        self.width_std = None if spread is None else np.full(self.shape, spread)
        if measured is not None and measured.pulse is not None:
            if measured.gains is not None:
                self._gains, self.width_std = measured.gains.ravel(), None
            if measured.delays is not None and self._options.offsets is None:
                self._delays = measured.delays.ravel() - self._gains * ((self.mode.zero or 0.0) + 0.5)
        elif spread and found is not None:
            channels = zones // math.ceil(zones / ((self.profile.channels or zones + 1) - 1))
            self._gains, self._delays, stds = found.timers(self.mode, channels)[:, self.order % channels]
            self.width_std = stds.reshape(self.shape)
        if spread and self.width_std is not None:
            fitted = np.count_nonzero(self.width_std < spread)
            self._notes.append(
                f"its channels differ in bin width. The firmware's distances gave that of {fitted} zones"
                + f", and std allows for {spread:.1%} in the others" * bool(fitted < zones)
            )

    def _description(self) -> str:
        facts = [f"zone map {self.zone_map_name}"] * bool(self.zone_map_name and self.profile.multizone)
        facts += [f"mode {self.mode_name}"] * bool(len(self.profile.modes) > 1 and self.mode.bin_seconds)
        facts += [f"bins of {self.mode.bin_seconds:.4g} s"] if self.mode.bin_seconds else []
        facts += [] if self.mode.zero is None else [f"zero range at {self.mode.zero:.6g}"]
        said = f": {', '.join(facts)}" * bool(facts)
        return f"took the profile {self.profile.name} ({self.profile.sensor}){said} (sensor.profile)"

    def check_mode(self, log: Log) -> None:
        """Stop if a stream's later capture is plainly in another mode."""
        found = self._evidence(log)
        if found and (mode := found.modes_of(self._modes, 1)[0]) not in (None, f"mode {self.mode_name}"):
            raise InputError(f"the sensor changed from mode {self.mode_name} to {mode}; start again")

    def _sees_near(self, log: Log) -> np.ndarray:
        """In which captures the firmware saw a surface among the crosstalk."""
        if log.distances is None or self.mode.bin_seconds is None:
            return np.zeros(len(log.counts), bool)
        near = firmware.NEAR_BINS * self.mode.bin_seconds * SPEED_OF_LIGHT / 2
        return (log.distances * log.distance_units[0] < near).any((1, 2))

    def look_for_crosstalk(self, log: Log, is_whole: bool = False) -> None:
        """As the peak that the zones have at zero range. In a stream, the least that was seen is kept."""
        if self._options.keep_reflection or self.profile.calibration or self._at_zero is None:
            return
        is_near, is_first = self._sees_near(log), self._crosstalk is None
        if not is_first and self.response is not None:  # which has vouched for it
            return
        is_watched = log.distances is not None and not np.isnan(log.distances).all()
        usable = np.flatnonzero(~is_near | (self.response is not None))
        if not len(usable):
            return
        log = log.of(np.unique(usable[np.linspace(0, len(usable) - 1, _STUDIED).astype(int)]).tolist())
        levelled = map(self._levelled, log.channels, self._drifts(log))
        # Levelling dims the crosstalk, so the captures get back the scale of their early bins.
        captures = np.stack([counts / shares[:, :1] for counts, shares in levelled])
        if (response := self.response) is not None:
            most = (self.profile.most_crosstalk or 0) * (self.reference_counts or 0)
            found = at_zero_range(captures, response, math.inf if is_watched and not is_near.any() else most)
        else:
            peak = self._at_zero - (self.mode.zero_after_reference or 0)
            response = np.exp(
                -0.5 * np.square((np.arange(log.shape[-1]) - peak) / (self.mode.pulse_std or 1.0))
            )
            found = self._without_reference(captures, response, may_be_covered=is_whole and not is_watched)
        if found is not None and (self._crosstalk is None or found.sum() < _LESS * self._crosstalk.sum()):
            self._crosstalk = found
            if is_first:
                self._notes.append(
                    f"left out the sensor's crosstalk at bin {response.argmax()}; "
                    "data.keep_reflection=true keeps it"
                )

    @staticmethod
    def _without_reference(
        captures: np.ndarray, response: np.ndarray, may_be_covered: bool
    ) -> np.ndarray | None:
        """A zone that sees a scene is not covered, so those tell how bright the crosstalk is."""
        if (found := at_zero_range(captures, response, math.inf)) is None:
            return None
        sees = has_scene(captures, int(response.argmax()) + firmware.NEAR_BINS)
        if may_be_covered and not sees.any():
            raise InputError(
                "its zones have a peak at zero range and nothing behind it, and it has no reference "
                "channel; if that is crosstalk, give sensor.profile the folder that o3dsp calibrate "
                "writes, and if something is that near, set data.keep_reflection=true"
            )
        return at_zero_range(
            captures, response, _BRIGHTEST * float(np.median(found[sees | ~sees.any()].sum(-1)))
        )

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

    def _levelled(self, counts: np.ndarray, drift: float) -> tuple[np.ndarray, np.ndarray]:
        """The image's histograms with a level floor and no drift, and the share that each bin kept."""
        counts, shares = counts[self.order], np.ones(counts.shape)
        if self._at_zero is not None and not self._options.pulses_per_frame:  # or else the filter is told
            shares = levelling(counts, int(self._at_zero - (self.mode.zero_after_reference or 0) - _RISE))
        return _moved(counts * shares, drift), shares

    def corrected(
        self, counts: np.ndarray, reference: np.ndarray | None = None, unit: np.ndarray | None = None
    ) -> tuple[np.ndarray, dict[str, float]]:
        """One stored capture (zones, bins) as the image's histograms, and its lost photons by reason.

        `unit` is a photon's value in each of the image's pixels, where the file's values are not counts.
        """
        drift = self._drifts(Log(counts[None], None if reference is None else reference[None]))[0]
        (level, shares), measured = self._levelled(counts, drift), self.profile.calibration
        if measured is not None and not self._options.keep_reflection and self._crosstalk is None:
            self._crosstalk = self.exposure * measured.crosstalk_between(np.arange(counts.shape[1] + 1) - 0.5)
        scale = shares if unit is None else shares / np.where(unit > 0, unit, np.inf)[:, None]
        clean = level if self._crosstalk is None else without_crosstalk(level, self._crosstalk * scale)
        lost = {
            "the sensor's crosstalk": float((level - clean).sum()),
            "to level a floor that piles up": float((counts[self.order] * (1 - shares)).sum()),
        }
        return _moved(clean, self._delays, self._gains), lost
