"""All that the counts say with no network: each pixel's first return, and how far it is clear."""

from typing import NamedTuple

from torch import Tensor

from ..backends import needs_gradient
from .cfar import Detection, Detector, Histograms, detect
from .clearance import clearance
from .paths import fits_kernels
from .returns import Returns, first_returns
from .state import PyramidState, as_volume, shape_of


class Counted(NamedTuple):
    detection: Detection
    returns: Returns
    clear: Tensor  # (P,)


def histograms_of(state: PyramidState) -> Histograms:
    """Of a state with nothing pending."""
    memories, cells = state.counts.shape[-4:-2]
    return Histograms(
        shape_of(state),
        as_volume(state.counts).reshape(-1, cells, memories),
        state.exposure.movedim(-3, -1).reshape(-1, memories) + 1e-9,
        state.bin_width.flatten(),
        state.unseen.flatten(),
    )


def counted(own: Histograms, detector: Detector, backend: str) -> Counted:
    if not fits_kernels(backend, own.counts.detach()):
        detection = detect(own, detector)
    else:
        from .fused import obstacles as twins

        found = Counted(*twins.counted(own, detector))
        if not needs_gradient(own.counts):
            return found
        detection = found.detection  # which takes no gradient, so its kernel runs in training too
    returns = first_returns(own, detection, detector.sensor)
    return Counted(detection, returns, clearance(own, detection, returns, detector))
