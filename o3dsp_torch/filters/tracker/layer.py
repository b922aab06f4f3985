"""`SurfaceTracker`: several candidate surfaces in each pixel, and a learned choice among them."""

import math
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..backends import can_peek
from ..base import Estimate, has_photon
from ..learned import LearnedFilter
from ..named import by_name, replaced
from ..pulse import Pulse
from ..weights import trained_entry
from . import clutter as glints
from . import counts, gaps, maps, peaks, phantoms, rounds
from .absence import absence
from .chance import Sensor
from .lobes import lobes, without_echoes
from .model import AUTO, Setting, Tuning
from .priors import allowing_for_a_tail, cautious, unless_featureless, with_plain_peaks, without_spikes
from .readout import ALARM, Candidates, Readout, choose
from .screens import stronger_of_two
from .state import AXES, NO_PHOTON, TrackerState, blur_of, frames_pending, fresh_state
from .v1 import maps as v1_maps
from .v1 import readout as v1_readout
from .v1 import states as v1_states
from .v1 import step as v1_step
from .v1 import tuning as v1_tuning

_TUNING = Tuning()


class SurfaceTracker(LearnedFilter[TrackerState]):
    """An online filter that keeps edges sharp, works in sun and fog and knows where nothing is.

    It is no longer developed, and `PyramidFilter` is both faster and safer.

    >>> tracker = SurfaceTracker(period=2500.0, pulse_std=14.0)
    >>> frames = 900 + 14 * torch.randn(50, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> maps, state = tracker.scan(frames)
    >>> round(maps.tof.mean().item(), -1), bool(maps.presence.min() > 0.5)
    (900.0, True)

    Args:
        period: photon times lie in [0, period).
        pulse_std: the width of a Gaussian pulse.
        pulse: a measured one, in place of `pulse_std`. Of a pulse per pixel, the tracker uses each
            pixel's delay and the median width.
        motion: "auto" lets each region remember for as long as it stays the same. A number fixes
            the memory by how many pixels the scene moves in a frame; 0 is a still scene.
        clutter: photons a frame with nothing in view, as (bins,) or (H, W, bins) over the period.
        pulses_per_frame: laser pulses in a frame, to correct range walk. None is many weak ones.
        learnable: let the read-out's weights take gradients.
        weights: "shipped", a checkpoint of `o3dsp train`, or None for random ones.
        backend: has no effect, since the tracker always runs in torch.
    """

    state_type = TrackerState
    states_held = 40
    delay: Tensor
    narrow_delay: Tensor
    v1_delay: Tensor
    glints: Tensor | None
    readout: Readout | v1_readout.Readout

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        motion: float | str = "auto",
        *,
        pulse: Pulse | None = None,
        clutter: Any = None,
        pulses_per_frame: int | None = None,
        learnable: bool = False,
        weights: str | Path | None = "shipped",
        backend: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        self.motion = checks.motion(motion)
        self.pulses_per_frame = (
            None if pulses_per_frame is None else checks.count("pulses_per_frame", pulses_per_frame)
        )
        delay = self._register_delays()
        with torch.device("cpu"):
            rates = None if clutter is None else checks.clutter(clutter)
            table = None if rates is None else glints.table(rates, self.period / self.time_unit, delay)
        if table is None:
            self.register_buffer("glints", None, persistent=False)
        else:
            self._register_derived("glints", table)
            self._pixels = self._pixels if table.shape[2:] == (1, 1) else ("clutter", tuple(table.shape[2:]))
        # Weights that are about to be replaced must not use up the caller's random numbers.
        with torch.random.fork_rng(devices=[], enabled=weights is not None), torch.device("cpu"):
            self.readout = Readout().requires_grad_(False)
            if weights is not None:
                entry = trained_entry(weights, "SurfaceTracker")
                self.load_state_dict(entry["weights"])
                if isinstance(self.readout, v1_readout.Readout):
                    self.readout.own_update = entry["options"]["own_update"]
        self.to(torch.empty(0).device).requires_grad_(bool(learnable))

    def _register_delays(self) -> Tensor:
        """Where the votes of each window balance. Gives the usual one's."""
        with torch.device("cpu"):
            delay, self._echo = lobes(self.pulse)
            others = [lobes(self.pulse, window)[0] for window in (peaks.NARROW, v1_tuning.TUNING.own_window)]
        for name, table in zip(("delay", "narrow_delay", "v1_delay"), (delay, *others), strict=True):
            self._register_derived(name, table)
        return delay

    def _load_from_state_dict(self, state_dict: Any, prefix: Any, *rest: Any, **more: Any) -> None:
        """Weights of release 0.1 bring their own network, in a user's larger model too."""
        old, first = self.readout.encode.weight, state_dict.get(f"{prefix}readout.encode.weight")
        kind: Any = (
            v1_readout.Readout if first is not None and first.shape[-1] == v1_readout.FEATURES else Readout
        )
        if first is not None and type(self.readout) is not kind:
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                self.readout = kind().to(old).requires_grad_(old.requires_grad).train(self.training)
            if old.requires_grad:
                warnings.warn("These weights bring other parameters; build the optimiser anew.", stacklevel=2)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def settled(self, state: TrackerState) -> TrackerState:
        """The state as the read-out takes it: with the frames of its unfinished round weighed."""
        state = self._settle(self.check_state(state))
        return state if self._echo is None else without_echoes(state, self._echo)

    def all_maps(self, state: TrackerState) -> dict[str, Tensor]:
        """`estimate`, `extra_maps` and `nearest` (as `nearest_tof` and so on), from one read-out."""
        state, sensor = self.settled(state), self.sensor
        (found, suspects), at = self._read(state), maps.positions(state, sensor)
        for phantom in suspects:
            at = replaced(at, backing=phantoms.doubted(at.backing, phantom.covers(found.options)))
        first = self._choose(state, found)
        second, nearest = (
            pick(state, found, at, first, sensor) for pick in (maps.second_surface, maps.nearest)
        )
        reflectivity, ambient = maps.light(state, found, at, first, second, sensor)
        if self._is_version_1:
            todays = reflectivity, ambient, second
            reflectivity, ambient, second = v1_maps.light_and_second(state, first, sensor.setting, todays)
        second = self._in_time_units(second)
        return {
            **by_name(self._in_time_units(first)),
            "reflectivity": reflectivity,
            "ambient": ambient,
            "second_tof": second.tof,
            "second_presence": second.presence,
            "second_std": second.std,
            "second_signal_prob": second.signal_prob,
            "absence": absence(state, at, first, sensor),
            **{f"nearest_{name}": x for name, x in by_name(self._in_time_units(nearest)).items()},
        }

    def for_scene(self, period: float, motion: float | str | None = None) -> "SurfaceTracker":
        if self.glints is not None and not math.isclose(period, self.period):
            raise ValueError("clutter belongs to its period; build a new tracker for another")
        other = super().for_scene(period)
        assert isinstance(other, SurfaceTracker)
        other.motion = self.motion if motion is None else checks.motion(motion)
        return other

    def unit_free_options(self) -> dict[str, Any]:
        return {"own_update": self._is_version_1} if isinstance(self.readout, v1_readout.Readout) else {}

    @property
    def sensor(self) -> Sensor:
        """What the equations know of this layer, in pulse widths."""
        unknown = v1_tuning.MOTION if isinstance(self.readout, v1_readout.Readout) else AUTO
        motion = unknown if isinstance(self.motion, str) else self.motion
        setting = Setting(self.period / self.time_unit, motion, float(self.pulses_per_frame or 0))
        return Sensor(setting, _TUNING, self.glints)

    @property
    def _is_version_1(self) -> bool:
        return isinstance(self.readout, v1_readout.Readout) and self.readout.own_update

    @property
    def _steps_as_version_1(self) -> bool:
        """That update knows nothing of clutter or range walk."""
        return self._is_version_1 and self.glints is None and self.pulses_per_frame is None

    def _typed(self, state: Any) -> TrackerState:
        """A state with only the ten fields of version 1 gains the rest."""
        fields = list(state) if type(state) in (TrackerState, tuple, list) else []
        old, added = fields[: len(v1_states.FIELDS)], fields[len(v1_states.FIELDS) :]
        if (
            len(old) == len(v1_states.FIELDS)
            and all(field is None for field in added)
            and all(isinstance(field, Tensor) for field in old)
        ):
            return v1_states.migrated(tuple(old), self.period / self.time_unit)
        return super()._typed(state)

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return AXES

    def _initial_state(self, frame: Tensor) -> TrackerState:
        return fresh_state(frame)

    def runs_fused(self, *tensors: Tensor) -> bool:
        return False

    def _torch_steps(self, frames: Tensor, state: TrackerState) -> TrackerState:
        if self._steps_as_version_1:
            return self._v1_steps(frames, state)
        times = torch.where(has_photon(frames, self.period), frames * (1 / self.time_unit), NO_PHOTON)
        return rounds.advance(state, times, self.delay.to(frames), self.sensor, can_peek(frames))

    def _v1_steps(self, frames: Tensor, state: TrackerState) -> TrackerState:
        period, motion, _ = setting = self.sensor.setting
        state = v1_states.recounted(self._settle(state), setting)
        for frame in frames.unbind(-3):
            seen = has_photon(frame, self.period)
            time = torch.where(seen, frame, 0.0) * (1 / self.time_unit) - self.v1_delay.to(frame)
            after = v1_step.step(time, seen, state, period, motion, v1_tuning.TUNING)
            state = replaced(state, **{name: getattr(after, name) for name in v1_states.UPDATED})
        return v1_states.completed(state, period)

    def _settle(self, state: TrackerState) -> TrackerState:
        like = state.pending
        if self._steps_as_version_1 and can_peek(like) and not frames_pending(like).any():
            return state
        return rounds.settle(state, self.delay.to(like), self.sensor, can_peek(like))

    def _weigh_histogram(self, histogram: Tensor, state: TrackerState) -> TrackerState:
        delays = torch.stack([self.delay, self.narrow_delay]).to(histogram)
        return counts.weigh_histogram(self._settle(state), histogram, delays, self.sensor)

    def _read(self, state: TrackerState) -> tuple[Candidates, list[phantoms.Phantom]]:
        sensor = self.sensor
        found = self.readout(self.readout.evidence(state, sensor))
        if not isinstance(self.readout, Readout):
            return found, []
        found = cautious(found, state, sensor.setting.period)
        found = allowing_for_a_tail(found, state) if len(self.pulse.stds) == 1 else found
        found = without_spikes(with_plain_peaks(found, state, sensor))
        found = stronger_of_two(unless_featureless(found, state, sensor.setting.period), state)
        either = phantoms.halo_in(state), phantoms.onset_in(state, sensor.setting.period)
        suspects = [phantom for phantom in either if phantom is not None]
        for phantom in suspects:
            found = phantoms.without_phantom(found, phantom, state, sensor)
        return found, suspects

    def _choose(self, state: TrackerState, found: Candidates) -> Estimate:
        std = (found.std**2 + blur_of(state) ** 2).sqrt()
        alarm_at = v1_tuning.ALARM if self._is_version_1 else ALARM
        return choose(replaced(found, std=std), self.period / self.time_unit, alarm_at)

    def _in_time_units(self, estimate: Estimate) -> Estimate:
        tof, std = ((field * self.time_unit).clamp(max=self.period) for field in (estimate.tof, estimate.std))
        return Estimate(tof, std, estimate.signal_prob, estimate.presence)

    def _estimate(self, state: TrackerState) -> Estimate:
        state = self.settled(state)
        return self._in_time_units(self._choose(state, self._read(state)[0]))

    def _log_density(self, photon: Tensor, state: TrackerState) -> Tensor:
        state = self.settled(state)
        found = self._read(state)[0]
        if self._is_version_1:  # which took the background to be even
            state = replaced(state, background=state.background * v1_states.is_todays(state))
        density = maps.photon_density(
            photon / self.time_unit, state, found, self.pulse_table.to(photon), self.sensor
        )
        return (density / self.time_unit).log()

    def _coast(self, state: TrackerState, frames: int) -> TrackerState:
        state, sensor = self._settle(state), self.sensor
        after = gaps.coast(state, frames, sensor)
        return v1_states.coasted(state, frames, sensor.setting, after) if self._steps_as_version_1 else after
