"""A read-out as one call runs it: with the state's dtype and device, on the kernels or in torch."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..backends import full_precision, needs_gradient
from ..named import put, replaced
from . import maps, paths
from .layers import converted
from .neighbours import patches
from .proposals import tally
from .pyramid import BLOCKS, Pyramid, table_of
from .readout import PLAIN, Looks, Readout, Stages
from .scorer import Scores
from .state import PyramidState, Sensor

OwnInputs = Callable[[PyramidState, Tensor], Tensor]  # `PyramidFilter.own_inputs`


class Read(NamedTuple):
    """The `reading` has a row for every pixel, and the others for those that the networks ran on."""

    pyramid: Pyramid
    reading: maps.Reading
    scores: Scores
    features: Tensor  # the scorer's and the refiner's hidden values of the winner


class Networks:
    """For `state` and its tiles, whose times are in `unit`s."""

    def __init__(
        self, readout: Readout, state: PyramidState, backend: str, unit: float, own_inputs: OwnInputs
    ) -> None:
        backend = "torch" if readout.learns_to_propose() else backend
        self.stages = paths.stages_for(readout, backend, *state)
        # A gradient to the photons takes torch, but the proposals need none.
        is_mixed = needs_gradient(state.counts) and not needs_gradient(state.exposure, state.age)
        self._early = paths.stages_for(readout, backend, state.counts.detach()) if is_mixed else PLAIN
        weight = next(readout.parameters())
        fits = (weight.dtype, weight.device) == (state.age.dtype, state.age.device)
        self.readout = readout if fits else converted(readout, state.age)
        self.are_fused, self._unit, self._own_inputs = self.stages is not PLAIN, unit, own_inputs

    def look(self, state: PyramidState, sensor: Sensor) -> tuple[Pyramid, Looks]:
        with full_precision(state.age):
            pyramid, *_ = paths.built(state, sensor, self._unit, self.are_fused, None)
            return pyramid, self._looks(pyramid, state, sensor)

    def read(self, state: PyramidState, sensor: Sensor, *settled: Tensor) -> Read:
        """Of all pixels, or of those that are not `settled` by the images of `Settled.known`."""
        with full_precision(state.age):
            asked, proposer = settled[1].flatten() == 0 if settled else None, None
            if self._early is not PLAIN and asked is None:
                state = paths.folded(state, sensor, self._unit, "torch")
                fixed, unseen, pixels = paths.built(state.detach(), sensor, self._unit, True, None)
                pyramid, proposer = replaced(fixed, counts=table_of(state)[0]), (fixed, self._early)
            else:
                pyramid, unseen, pixels = paths.built(state, sensor, self._unit, self.are_fused, asked)
            if asked is not None:
                tof, height = (x.flatten() for x in settled)
                regions = patches(pyramid.shape, BLOCKS[-1], BLOCKS[-1], tof.device)
                pyramid = replaced(pyramid, settled=tally(*regions, tof, (~asked).to(tof), height, sensor))
            looks = self._looks(pyramid, state, sensor, proposer)
            found, scores, features = maps.read(self.readout, looks, pyramid, unseen, sensor, self.stages)
        if pixels is not None:
            blank = maps.Reading(*(x.new_zeros(state.unseen.numel(), *x.shape[1:]) for x in found))
            found = put(blank, pixels, found)
        return Read(pyramid, found, scores, features)

    def _looks(
        self,
        pyramid: Pyramid,
        state: PyramidState,
        sensor: Sensor,
        proposer: tuple[Pyramid, Stages] | None = None,
    ) -> Looks:
        inputs = partial(self._inputs, state) if self.readout.config.own_inputs else None
        return self.readout(pyramid, sensor, self.stages, inputs, proposer)

    def _inputs(self, state: PyramidState, place: Tensor) -> Tensor:
        tof = self._unit * place.view(*state.unseen.shape, -1).movedim(-1, -3)
        inputs = self._own_inputs(state, tof)
        shape = (*tof.shape[:-3], self.readout.config.own_inputs, *tof.shape[-3:])
        if inputs.shape != shape:
            raise ValueError(
                f"own_inputs must give {shape} for a tof of {tuple(tof.shape)}, got {tuple(inputs.shape)}"
            )
        return inputs.movedim((-4, -3), (-1, -2)).reshape(*place.shape, -1).to(place)
