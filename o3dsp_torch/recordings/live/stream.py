"""What live sources have in common. They cannot be searched, so options and a profile describe them."""

import numpy as np

from ...errors import InputError
from ...filters.pulse import Pulse
from ...geometry import Camera
from ..cubes import from_cubes
from ..gating import Gated, make_gate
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
    _captures: int | None = None  # so far, where crosstalk is looked for in them

    def __init__(self) -> None:
        self.notes, self.tally = list[str](), Tally()

    def _begin(
        self, options: ReadOptions, setup: Setup | None, span: tuple[float, float], whole: bool = True
    ) -> None:
        """`span` is the first and last time, unless `options` have a gate."""
        if options.masks_hot_pixels:
            raise InputError("a live stream cannot be searched for hot pixels; give data.mask a file")
        self._setup, self._keeps_crosstalk = setup, options.keep_reflection
        may_widen = options.gate is None and options.offsets is None  # for a calibration's delays
        if setup is not None:
            check_kind(setup, self.in_histograms)
            options = with_calibration(options, setup, delays=not self.in_histograms)
            self.shape, self.camera, self.time_offset = setup.shape, setup.zone_map.camera, setup.mode.zero
            self.bin_seconds = setup.mode.bin_seconds or self.bin_seconds
            self.frame_rate = self.frame_rate or setup.profile.frame_rate
            self.pulse = setup.pulse or (Pulse.gaussian(std) if (std := setup.mode.pulse_std) else None)
            if setup.lacks_reference and not options.gate and setup.mode.zero is None:
                self.notes.append(
                    "warning: with no reference channel, the sensor's crosstalk passes for a surface at zero "
                    "range; give sensor.profile the folder that o3dsp calibrate writes"
                )
            elif setup.lacks_reference and not options.gate:
                self._captures = 0
                self.notes.append("the peak that the zones have at zero range is left out as crosstalk")
        first, last = options.gate or span
        self._gate = make_gate(options, self.shape, (first, last), whole=whole, widen=may_widen)

    @property
    def bins(self) -> int | None:
        return max(1, round(self.period)) if self.in_histograms else None

    def clutter(self) -> np.ndarray | None:
        """A filter's `clutter`: the calibrated crosstalk, which cannot be taken out of single photons."""
        measured = None if self._setup is None else self._setup.profile.calibration
        if measured is None or self.in_histograms or self._keeps_crosstalk or not measured.crosstalk.any():
            return None
        return self._clutter(measured, self.shape)

    def _histogram(self, counts: np.ndarray, reference: np.ndarray | None = None) -> np.ndarray:
        """(H, W, bins) over the gate, from (pixels, bins) as the sensor sends them."""
        if self._setup is not None and self._captures is not None:
            if not self._captures % _CROSSTALK_EVERY:
                self._setup.crosstalk_from(counts[None])
            self._captures += 1
        counts, removed = (counts, 0.0) if self._setup is None else self._setup.corrected(counts, reference)
        scans = from_cubes(lambda _: counts, 1, self.shape, counts.shape[1], 0)
        scans.crosstalk[0] = removed
        return scans.histogram(0, self._gate, self.bins or 1, self.tally).reshape(*self.shape, -1)

    def _frames(self, stored: np.ndarray, decode: Decoder) -> np.ndarray:
        if self._setup is not None and self._setup.reorders:
            stored = stored.reshape(len(stored), -1)[:, self._setup.order]
        return decode(stored, self._gate, self.tally).reshape(-1, *self.shape)
