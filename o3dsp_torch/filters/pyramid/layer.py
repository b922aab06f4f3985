"""`PyramidFilter`: fading histograms, a few candidate ranges a pixel, and a network that scores them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...memory import fitting
from ...resources import shipped
from .. import checks
from ..backends import full_precision, is_traced, leaves_the_graph
from ..base import Estimate
from ..learned import LearnedFilter
from ..named import chosen, replaced
from ..pulse import Pulse
from ..weights import trained_entry
from . import cfar, counting, edits, maps, paths
from .calibration import checked_return, sensor_of
from .config import EVIDENCE_VERSION, PyramidConfig, changed
from .fit import precursor
from .inputs import trained_config, widened
from .networks import Networks, Read
from .obstacles import counted, histograms_of
from .overrule import overruled
from .pyramid import Pyramid
from .readout import Looks, Readout
from .refiner import WIDTH as REFINED
from .settling import may_settle, settled
from .state import PyramidState, Sensor, cells_in, fresh_state, memories_for
from .tiles import WHOLE, in_tiles

FALSE_ALARMS = 1e-6  # a pixel and read-out
LONGEST = 1e6  # pulse widths in a period
_SAME_SUM = 0.005  # by which the sum of the same weights may differ between devices


class PyramidFilter(LearnedFilter[PyramidState]):
    """A learned filter that keeps a histogram at several memories, and decides only when a map is wanted.

    >>> layer = PyramidFilter(period=2500.0, pulse_std=14.0)
    >>> frames = 900 + 14 * torch.randn(50, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> maps, state = layer.scan(frames)
    >>> round(maps.tof.mean().item(), -1), bool(maps.presence.min() > 0.5)
    (900.0, True)

    Args:
        period: photon times lie in [0, period).
        pulse_std: the width of a Gaussian pulse.
        pulse: a measured one, in place of `pulse_std`.
        motion: "auto" keeps all eight memories. A number, in pixels a frame, drops those that are too
            long for such a scene; 0 is a still scene, which keeps one.
        clutter: photons a frame with nothing in view, as (bins,) or (H, W, bins) over the period.
        pulses_per_frame: laser pulses in a frame, to correct range walk. None is many weak ones.
        time_offset: the time of zero range, as in `Timing`. Returns fall with the square of the rest.
        usual_return: (photons a frame, time of flight) of a typical surface. It lets `clear_tof` reach
            into a view with no surface, where a failed laser would look the same.
        learnable: let the weights take gradients, but for those of the first pass, which only proposes.
        weights: "shipped", a checkpoint of `o3dsp train`, or None for random ones.
        config: the networks' widths, rounds and inputs, as a `PyramidConfig` or a mapping of the fields that
            differ from those of `weights`. Trained weights can take more inputs, which start with no weight.
        settle: let the counts answer where a large image is bright and still, which spares the networks. By
            default they do only for the shipped networks, unchanged. They never do while weights learn.
        backend: "fused" (the CPU kernels), "torch", or "auto" for the kernels wherever they compute the same.
    """

    state_type = PyramidState
    map_names = (*LearnedFilter.map_names, "velocity", "velocity_std", "clear_tof", "first_tof")
    memories: Tensor
    delay: Tensor
    allowances: Tensor
    precursor: Tensor
    clutter: Tensor | None

    def __init__(
        self,
        period: float,
        pulse_std: float | None = None,
        motion: float | str = "auto",
        *,
        pulse: Pulse | None = None,
        clutter: Any = None,
        pulses_per_frame: int | None = None,
        time_offset: float = 0.0,
        usual_return: tuple[float, float] | None = None,
        learnable: bool = False,
        weights: str | Path | None = "shipped",
        config: PyramidConfig | Mapping[str, Any] | None = None,
        settle: bool | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(period, pulse_std, pulse, backend)
        self.motion = checks.motion(motion)
        self.settle = None if settle is None else checks.switch("settle", settle)
        self.pulses_per_frame = (
            None if pulses_per_frame is None else checks.count("pulses_per_frame", pulses_per_frame)
        )
        sensor = sensor_of(self.period, self.pulse, self.motion, clutter)
        self._register_derived("memories", sensor.memories)
        self._register_derived("delay", sensor.delay)
        self.time_offset = checks.number("time_offset", time_offset, -1e30, self.period, exclusive=True)
        self.usual_return = checked_return(usual_return, self.time_offset)
        self._derive_detector()
        if (table := sensor.clutter) is None:
            self.register_buffer("clutter", None, persistent=False)
        else:
            self._register_derived("clutter", table)
            self._pixels = self._pixels if table.shape[:2] == (1, 1) else ("clutter", tuple(table.shape[:2]))
        # Weights that are about to be replaced must not use up the caller's random numbers.
        with torch.random.fork_rng(devices=[], enabled=weights is not None), torch.device("cpu"):
            self._build_networks(weights, config)
        is_shipped = (
            weights in ("shipped", shipped("checkpoints") / "pyramid.ckpt") and type(self) is PyramidFilter
        )
        self._shipped = (
            (edits.outline(self.readout), edits.checksum(self.readout).item()) if is_shipped else None
        )
        self.to(torch.empty(0).device).requires_grad_(bool(learnable))

    def _build_networks(self, weights: str | Path | None, config: Any) -> None:
        entry = None if weights is None else trained_entry(weights, "PyramidFilter")
        trained = PyramidConfig() if entry is None else trained_config(entry, weights)
        config = config if isinstance(config, PyramidConfig) else changed(trained, config or {})
        if config.own_inputs and type(self).own_inputs is PyramidFilter.own_inputs:
            raise InputError(
                f"this network takes {config.own_inputs} own_inputs; build the subclass that gives them"
            )
        self.readout = Readout(config)
        if entry is not None:
            fitted = widened(entry["weights"], trained, config, weights)
            shapes = [{name: x.shape for name, x in each.items()} for each in (fitted, self.state_dict())]
            if odd := sorted(name for name, _ in shapes[0].items() ^ shapes[1].items()):
                raise InputError(
                    f"the weights of {weights} do not fit at {odd[0]}, so one of the networks was changed; "
                    "build yours with weights=None, and give it its own state_dict"
                )
            self.load_state_dict(fitted)

    @property
    def config(self) -> PyramidConfig:
        return self.readout.config

    @property
    def feature_count(self) -> int:
        return self.config.second.width + REFINED

    def own_inputs(self, state: PyramidState, tof: Tensor) -> Tensor:
        """What a subclass knows of the candidates at `tof` (..., K, H, W), as (..., inputs, K, H, W).

        `config.own_inputs` says how many inputs there are. They should have no unit and be of about size 1.
        """
        raise NotImplementedError

    def _derive_detector(self) -> None:
        sensor = sensor_of(min(self.period, LONGEST * self.time_unit), self.pulse)
        with torch.device("cpu"):
            tables = (
                cfar.allowances(sensor, min(self.time_offset / self.time_unit, LONGEST)),
                precursor(sensor),
            )
        for name, table in zip(("allowances", "precursor"), tables, strict=True):
            self._register_derived(name, table)
            setattr(self, name, table.to(self.pulse_table, copy=True))

    def requires_grad_(self, requires_grad: bool = True) -> "PyramidFilter":
        """As `learnable`. The first pass learns only through its own `requires_grad_`."""
        super().requires_grad_(requires_grad).readout.first.requires_grad_(False)
        return self

    def all_maps(self, state: PyramidState, *, features: bool = False) -> dict[str, Tensor]:
        """`estimate`, `extra_maps` and `nearest` (as `nearest_tof` and so on), from one read-out.

        `velocity` and `velocity_std` are the strongest surface's, in time units a frame. With `features`,
        those are given too, under that name. `clear_tof` is that of `obstacles`, or less where the network
        adds a surface. `first_tof` is its `tof`, with the period in place of infinity.
        """
        return self.maps_of(self.check_state(state), None, features)

    def maps_of(self, state: PyramidState, witness: PyramidState | None, features: bool) -> dict[str, Tensor]:
        """The networks read `state`. The counts of `witness`, or else its own, overrule them."""
        if leaves_the_graph(state.age, self.backend):
            return torch.compiler.disable(self.maps_of)(state, witness, features)
        if not state.unseen.numel():
            empty = dict.fromkeys(self.map_names, state.unseen)
            shape = (*state.unseen.shape[:-2], self.feature_count, *state.unseen.shape[-2:])
            return empty | ({"features": state.unseen.new_empty(shape)} if features else {})
        image, networks = state.unseen.shape, self._networks(state)
        detector = self._detector(state, FALSE_ALARMS)
        # A subclass or a hook may keep the state, or read another.
        state = self._to_read(state, keep=not networks.are_fused or type(self) is not PyramidFilter)

        def infer(state: PyramidState, sensor: Sensor, *known: Tensor) -> list[Tensor]:
            found = networks.read(state, sensor, *known) if known else self.read(state, sensor)
            return [*found.reading, found.features] if features else [*found.reading]

        with full_precision(state.age):
            own = histograms_of(state if witness is None else witness)
            counts = counted(own, detector, self.backend)
            settles = witness is None and may_settle(own.shape, detector.sensor)
            allowed = self._may_spare(networks, state) if settles else None
            plain = None if allowed is None else settled(state, own, counts, detector.sensor, allowed)
            fields = self._in_tiles(infer, state, *([] if plain is None or features else plain.known(image)))
            found = maps.Reading(*fields[: len(maps.Reading._fields)])
            found = found if plain is None else chosen(plain.where, plain.reading, found)
            found, clear = overruled(found, own, counts, detector, None if plain is None else ~plain.where)
        first = counts.returns.tof.masked_fill(~counts.returns.stands, math.inf)
        every = maps.stacked(found, clear, first.clamp(0.0, detector.sensor.period), self.time_unit)
        named = dict(zip(self.map_names, every.view(len(every), *image).unbind(), strict=True))
        if features:
            named["features"] = fields[-1].view(*image, self.feature_count).movedim(-1, -3)
        return named

    def _may_spare(self, networks: Networks, state: PyramidState) -> Tensor | None:
        """Whether pixels may settle, or None where even without a look at the weights none may."""
        learns = any(weight.requires_grad for weight in self.parameters())
        if self.settle is False or learns or self.config.own_inputs:
            return None
        if self.settle:
            return state.age.new_ones((), dtype=torch.bool)
        if (
            self._shipped is None
            or self._shipped[0] != edits.outline(self.readout)
            or edits.has_global_hooks()
        ):
            return None
        if self.runs_fused(*state) and not networks.are_fused:  # their source was edited
            return None
        return (edits.checksum(self.readout).to(state.age.device) - self._shipped[1]).abs() < _SAME_SUM

    def _to_read(self, state: PyramidState, keep: bool = False) -> PyramidState:
        """With nothing pending. Unless it is to `keep` or for tiles, it lies in the kernels' work space."""
        keep = keep or self.is_tiled(state)
        return paths.folded(state, self.sensor(state), self.time_unit, self.backend, keep)

    def _in_tiles(
        self, job: Callable[..., list[Tensor]], state: PyramidState, *images: Tensor
    ) -> list[Tensor]:
        run = partial(in_tiles, job) if self.is_tiled(state) else job
        return run(state, self.sensor(state), *images)

    def is_tiled(self, state: PyramidState) -> bool:
        """A subclass's own inputs may be for the whole image."""
        return state.unseen.shape[-2] * state.unseen.shape[-1] > WHOLE and not self.config.own_inputs

    def obstacles(self, state: PyramidState, false_alarms: float = FALSE_ALARMS) -> tuple[Tensor, Tensor]:
        """`clear_tof` and `tof` as (..., H, W), from each pixel's counts and with no network.

        A pixel is known to be clear up to `clear_tof`. `tof` is its first significant return, or infinity.
        A pixel that has none reports one in at most the share `false_alarms` of read-outs.
        """
        if leaves_the_graph(self.memories, self.backend):
            return torch.compiler.disable(self.obstacles)(state, false_alarms)
        state = self.check_state(state)
        detector = self._detector(state, checks.number("false_alarms", false_alarms, 1e-30, 0.1))
        if not state.unseen.numel():
            return state.unseen, state.unseen
        with full_precision(state.age):
            _, returns, clear = counted(histograms_of(self._to_read(state)), detector, self.backend)
        tof = returns.tof.clamp(0.0, detector.sensor.period).masked_fill(~returns.stands, math.inf)
        clear, tof = (self.time_unit * x.view(state.unseen.shape) for x in (clear, tof))
        return clear, tof

    def features(self, state: PyramidState) -> Tensor:
        """(..., `feature_count`, H, W): what the network knows of each pixel's surface, for your own head."""
        return self.all_maps(state, features=True)["features"]

    def for_scene(self, period: float, motion: float | str | None = None) -> "PyramidFilter":
        if self.clutter is not None and not math.isclose(period, self.period):
            raise ValueError("clutter belongs to its period; build a new filter for another")
        other = super().for_scene(period)
        assert isinstance(other, PyramidFilter)
        other.motion = self.motion if motion is None else checks.motion(motion)
        other._buffers, other._derived = dict(self._buffers), dict(self._derived)
        other._derived["memories"] = torch.tensor(memories_for(other.motion), device="cpu")
        other.memories = other._derived["memories"].to(self.memories)
        other._derive_detector()
        return other

    def reset(self, state: PyramidState, where: Tensor) -> PyramidState:
        return super().reset(self.folded(self.check_state(state)), where)

    def unit_free_options(self) -> dict[str, Any]:
        return {"config": asdict(self.config), "evidence": EVIDENCE_VERSION}

    def sensor(self, state: PyramidState) -> Sensor:
        """What the equations know of this layer, in pulse widths and at the state's precision."""
        memories, pulse, delay = (x.to(state.age) for x in (self.memories, self.pulse_table, self.delay))
        clutter = None if self.clutter is None else self.clutter.to(state.age)
        return Sensor(
            self.period / self.time_unit,
            memories,
            pulse,
            delay,
            clutter,
            self.pulses_per_frame,
            self.motion == 0,
        )

    def _detector(self, state: PyramidState, false_alarms: float) -> cfar.Detector:
        sensor, (photons, tof) = self.sensor(state), self.usual_return or (0.0, 0.0)
        return cfar.Detector(
            sensor,
            self.allowances.to(state.age),
            self.precursor.to(state.age),
            cfar.threshold(false_alarms, sensor),
            self.time_offset / self.time_unit,
            photons * ((tof - self.time_offset) / self.time_unit) ** 2,
        )

    @property
    def _cells(self) -> int:
        return cells_in(self.period / self.time_unit)

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        memories = self.memories.shape[0]
        return (memories,), (memories,), (memories, self._cells), (), (), (-1,)

    def _initial_state(self, frame: Tensor) -> PyramidState:
        if self.period > LONGEST * self.time_unit and not frame.is_meta:
            raise InputError(
                f"PyramidFilter takes a period of at most {LONGEST:g} pulse widths; check the units of both, "
                "or keep a part of the period (data.gate)"
            )
        if not is_traced():
            needed = frame.numel() * len(self.memories) * self._cells * frame.element_size()
            what = f"PyramidFilter's state for {tuple(frame.shape)} pixels and {self._cells} cells"
            fitting(
                what,
                needed,
                "shorten the period (data.gate), or give a motion, which keeps fewer memories",
                frame.device,
            )
        return fresh_state(frame, len(self.memories), self._cells)

    def runs_fused(self, *tensors: Tensor) -> bool:
        return paths.fits_kernels(self.backend, *tensors)

    def _steps(self, frames: Tensor, state: PyramidState) -> PyramidState:
        if leaves_the_graph(frames, self.backend):
            return torch.compiler.disable(self._steps)(frames, state)
        if not frames.numel():
            return state
        if self.runs_fused(frames, *state):
            return self._fused_steps(frames, state)
        return self._torch_steps(frames, self.folded(state))

    def _torch_steps(self, frames: Tensor, state: PyramidState) -> PyramidState:
        with full_precision(frames):
            return counting.count_frames(frames, state, self.sensor(state), self.time_unit)

    def _fused_steps(self, frames: Tensor, state: PyramidState) -> PyramidState:
        from .fused.counting import BLOCK, appended, folded

        if state.pending.shape[-3] >= BLOCK:
            state = self.folded(state)
        if (missing := BLOCK - state.pending.shape[-3]) <= (count := frames.shape[-3]):
            full = replaced(state, pending=appended(state.pending, frames[..., :missing, :, :], self.period))
            state = folded(full, self.sensor(state), self.time_unit, frames, missing)
            left = (count - missing) % BLOCK
            frames = frames[..., count - left :, :, :]
        return PyramidState(*state[:-1], appended(state.pending, frames, self.period))

    def folded(self, state: PyramidState) -> PyramidState:
        """With its pending frames counted."""
        return paths.folded(state, self.sensor(state), self.time_unit, self.backend)

    def in_view(self, state: PyramidState) -> PyramidState:
        """The counts that its maps are made from."""
        return self.folded(self.check_state(state))

    def _weigh_histogram(self, counts: Tensor, state: PyramidState) -> PyramidState:
        with full_precision(counts):
            return counting.count_histogram(counts, self.folded(state), self.sensor(state))

    def _coast(self, state: PyramidState, frames: int) -> PyramidState:
        state = self.folded(state)
        return replaced(state, unseen=state.unseen + frames)

    def look(self, state: PyramidState, sensor: Sensor) -> tuple[Pyramid, Looks]:
        """The evidence that the two passes get, for training."""
        return self._networks(state).look(state, sensor)

    def read(self, state: PyramidState, sensor: Sensor, readout: Readout | None = None) -> Read:
        """What the networks say of all pixels, in pulse widths, before the counts overrule it."""
        return self._networks(state, readout).read(state, sensor)

    def _networks(self, state: PyramidState, readout: Readout | None = None) -> Networks:
        return Networks(readout or self.readout, state, self.backend, self.time_unit, self.own_inputs)

    def _estimate(self, state: PyramidState) -> Estimate:
        found = self.all_maps(state)
        return Estimate(*[found[name] for name in Estimate._fields])

    def _log_density(self, photon: Tensor, state: PyramidState) -> Tensor:
        if not photon.numel():
            return photon

        def density(state: PyramidState, sensor: Sensor, photon: Tensor) -> list[Tensor]:
            time = (photon / self.time_unit - sensor.delay).flatten()
            return [maps.density(time, *self.read(state, sensor)[:2], sensor)]

        (found,) = self._in_tiles(density, state, photon)
        return (found / self.time_unit).log().view(photon.shape)
