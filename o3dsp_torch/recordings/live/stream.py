"""What live sources have in common. They cannot be searched, so options and a profile describe them."""

import numpy as np

from ...errors import InputError
from ...filters.pulse import Pulse
from ...geometry import Camera
from ..cubes import from_cubes
from ..gating import Gated, make_gate
from ..logs import Log
from ..options import ReadOptions
from ..photons import Tally
from ..profiles.applying import check_kind, with_calibration
from ..profiles.setup import Setup
from ..stack import Decoder

_CROSSTALK_EVERY = 16  # captures


class Stream(Gated):
    """It has a `Recording`'s attributes. Its blocks are (n, H, W), or (n, H, W, bins) `in_histograms`."""

    layout: str
    in_histograms: bool
    shape: tuple[int, int]
    bin_seconds: float | None = None
    frame_rate: float | None = None
    time_offset: float | None = None
    camera: Camera | None = None
    pulse: Pulse | None = None
    near_return: float | None = None

    def __init__(self) -> None:
        self.notes, self.tally, self._captures = list[str](), Tally(), 0

    def _begin(
        self, options: ReadOptions, setup: Setup | None, span: tuple[float, float], whole: bool = True
    ) -> None:
        """`span` is the first and last time, unless `options` have a gate."""
        if options.masks_hot_pixels:
            raise InputError("a live stream cannot be searched for hot pixels; give data.mask a file")
        self.setup, self._keeps_crosstalk = setup, options.keep_reflection
        may_widen = options.gate is None and options.offsets is None  # for a calibration's delays
        if setup is not None:
            check_kind(setup, self.in_histograms)
            options = with_calibration(options, setup, delays=not self.in_histograms)
            self.shape, self.camera, self.time_offset = setup.shape, setup.zone_map.camera, setup.mode.zero
            self.bin_seconds = setup.mode.bin_seconds or self.bin_seconds
            self.frame_rate = self.frame_rate or setup.profile.frame_rate
            self.pulse = setup.pulse or (Pulse.gaussian(std) if (std := setup.mode.pulse_std) else None)
            if setup.profile.multizone and not (
                setup.knows_crosstalk or options.gate or options.keep_reflection
            ):
                self.notes.append(
                    "warning: with no reference channel, the sensor's crosstalk passes for a surface at zero "
                    "range; give sensor.profile the folder that o3dsp calibrate writes"
                )
        first, last = options.gate or span
        self._gate = make_gate(options, self.shape, (first, last), whole=whole, widen=may_widen)

    @property
    def bins(self) -> int | None:
        return max(1, round(self.period)) if self.in_histograms else None

    def clutter(self) -> np.ndarray | None:
        """A filter's `clutter`: the calibrated crosstalk, which cannot be taken out of single photons."""
        measured = None if self.setup is None else self.setup.profile.calibration
        if measured is None or self.in_histograms or self._keeps_crosstalk or not measured.crosstalk.any():
            return None
        return self._clutter(measured, self.shape)

    def _histogram(self, counts: np.ndarray, log: Log | None = None) -> np.ndarray:
        """(H, W, bins) over the gate, from (pixels, bins) as the sensor sends them, perhaps in a `log`."""
        removed: dict[str, float] = {}
        if self.setup is not None:
            if log is not None or not self._captures % _CROSSTALK_EVERY:
                self.setup.look_for_crosstalk(log or Log(counts[None]))
            reference = None if log is None or log.references is None else log.references[0]
            counts, removed = self.setup.corrected(counts, reference)
        scans = from_cubes(lambda _: counts, 1, self.shape, counts.shape[1], 0)
        scans.removed[0], self._captures = removed, self._captures + 1
        return scans.histogram(0, self._gate, self.bins or 1, self.tally).reshape(*self.shape, -1)

    def _frames(self, stored: np.ndarray, decode: Decoder) -> np.ndarray:
        if self.setup is not None and self.setup.reorders:
            stored = stored.reshape(len(stored), -1)[:, self.setup.order]
        return decode(stored, self._gate, self.tally).reshape(-1, *self.shape)
