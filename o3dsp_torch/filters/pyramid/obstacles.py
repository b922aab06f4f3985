"""All that the counts say with no network: each pixel's first return, and how far it is clear."""

from typing import NamedTuple

from torch import Tensor

from ..backends import needs_gradient
from .cfar import Detection, Detector, Histograms, detect
from .clearance import clearance
from .paths import fits_kernels
from .pyramid import Pyramid
from .returns import Returns, first_returns
from .state import PyramidState, as_volume


class Counted(NamedTuple):
    detection: Detection
    returns: Returns
    clear: Tensor  # (P,)


def histograms_of(state: PyramidState) -> Histograms:
    """Of a state with nothing pending."""
    (memories, cells), image = state.counts.shape[-4:-2], state.unseen.shape[-2:]
    return Histograms(
        (state.unseen.numel() // (image[0] * image[1]), *image),
        as_volume(state.counts).reshape(-1, cells, memories),
        state.exposure.movedim(-3, -1).reshape(-1, memories) + 1e-9,
        state.bin_width.flatten(),
        state.unseen.flatten(),
    )


def histograms_in(pyramid: Pyramid, state: PyramidState) -> Histograms:
    """Those at the pyramid's first scale, which has counted the state's pending frames."""
    own = pyramid.counts[: len(pyramid.rows)]
    unseen = state.unseen.flatten() * (state.pending.shape[-3] == 0)
    return Histograms(pyramid.shape, own[:, :-1], own[:, -1].detach(), pyramid.bin_width, unseen)


def counted(own: Histograms, detector: Detector, backend: str) -> Counted:
    if not fits_kernels(backend, own.counts.detach()):
        detection = detect(own, detector)
    else:
        from .fused import obstacles as twins

        detection = twins.detect(own, detector)  # which takes no gradient, so it runs in training too
        if not needs_gradient(own.counts):
            returns = twins.first_returns(own, detection, detector.sensor)
            return Counted(detection, returns, twins.clearance(own, detection, returns, detector))
    returns = first_returns(own, detection, detector.sensor)
    return Counted(detection, returns, clearance(own, detection, returns, detector))
