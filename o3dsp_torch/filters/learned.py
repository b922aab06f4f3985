"""What the filters with a network share: more maps than an `Estimate`, and weights that are shipped."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from . import checks
from .backends import can_peek
from .base import Estimate, PhotonFilter, State
from .binned import cleaned

MOST_COUNTS = 1e12  # in a bin; the squares of more would overflow float32
_OTHER_SURFACES = tuple(f"{rank}_{name}" for rank in ("second", "nearest") for name in Estimate._fields)


class LearnedFilter(PhotonFilter[State]):
    map_names: tuple[str, ...] = (*Estimate._fields, *_OTHER_SURFACES, "reflectivity", "ambient", "absence")
    motion: float | str

    def apply(self, fn: Callable[[nn.Module], None]) -> Any:
        """As `nn.Module.apply`, but frozen weights keep their values through a parent's initialiser."""
        frozen = {name: x.clone() for name, x in self.named_parameters() if not x.requires_grad}
        super().apply(fn)
        for name, parameter in self.named_parameters():
            if name in frozen and frozen[name].shape == parameter.shape and not frozen[name].is_meta:
                parameter.data.copy_(frozen[name])
        return self

    def forward_counts(self, counts: Tensor, state: State | None = None) -> State:
        checks.histograms("counts", counts)
        if not can_peek(counts):
            counts = cleaned(counts).clamp(max=MOST_COUNTS)
        elif (
            counts.numel()
            and not counts.max() <= MOST_COUNTS
            and (most := cleaned(counts).max()) > MOST_COUNTS
        ):
            raise ValueError(
                f"counts must be at most {MOST_COUNTS:g} photons a bin, got {most:g}; scale them to photons"
            )
        return super().forward_counts(counts, state)

    def nearest(self, state: State) -> Estimate:
        """As `estimate`, but of the nearest credible surface in each pixel: what a robot would hit."""
        found = self.all_maps(state)
        return Estimate(*[found[f"nearest_{name}"] for name in Estimate._fields])

    def extra_maps(self, state: State, estimate: Estimate | None = None) -> dict[str, Tensor]:
        """`reflectivity` and `ambient` in photons a frame, the second surface, `absence` and any velocity.

        `absence` is the belief that nothing is there. Where it and `presence` are both low, the pixel
        has no evidence either way.
        """
        others = self.all_maps(state).items()
        return {name: x for name, x in others if name.removeprefix("nearest_") not in Estimate._fields}

    def extra_repr(self) -> str:
        return f"period={self.period:g}, pulse_std={self.time_unit:g}, motion={self.motion}"
