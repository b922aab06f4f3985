"""The background's shape in time: sunlight that piles up, fog, and the end of a timer."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

MEDIAN = 13  # cells: twice the foot of a peak, so that none survives, while slopes and steps do
_SMOOTH = 41  # cells over which the smooth floor is a mean
_PEAK = 1.5  # standard deviations over the median, at which counts are cut off for that mean


def running_median(values: Tensor) -> Tensor:
    padded = functional.pad(values.unsqueeze(1), (MEDIAN // 2,) * 2, mode="replicate").squeeze(1)
    return padded.unfold(-1, MEDIAN, 1).topk(MEDIAN // 2 + 1).values.select(-1, -1)


def floors_of(counts: Tensor, median_of: Callable[[Tensor], Tensor]) -> Tensor:
    """(rows, cells, 2): the photons of no surface in `counts`, as sharp as they allow, and smooth."""
    covered = functional.pad(counts.new_ones(counts.shape[-1] - 2), (1, 1), value=0.5)  # end cells overhang
    density = counts / covered + 0.01
    median = median_of(density)
    peakless = torch.minimum(density, median + _PEAK * (median + 1).sqrt())
    # Rows become channels, which a CPU takes as vectors.
    planes = peakless.T.contiguous()[None, None].movedim(-1, 1)
    planes = functional.avg_pool2d(planes, (1, _SMOOTH), 1, (0, _SMOOTH // 2), count_include_pad=False)
    smooth = planes[0, :, 0]
    # The median overrules the smooth floor only where the two differ by more than its noise.
    misfit = (median - smooth).square()
    sharp = torch.lerp(smooth, median, misfit / (misfit + 0.7 * (smooth + 2)))
    return torch.stack([sharp, smooth], -1) * covered.unsqueeze(1)
