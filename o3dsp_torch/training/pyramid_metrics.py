"""How good the pyramid's maps are, in the terms that matter to a robot."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ..data.labels import Labels
from ..filters.pyramid.maps import Reading
from .pyramid_losses import from_strongest

GROSS = 3.0  # pulse widths
FIGURES = (
    "gross",
    "sure_and_wrong",
    "false_surfaces",
    "missed_surfaces",
    "missed_nearest",
    "useful",
    "coverage",
    "fine",
)
SAFETY = ("sure_and_wrong", "missed_surfaces", "missed_nearest")  # the errors that could hurt a robot


def is_worse(figure: str, before: float, after: float) -> bool:
    """By more than two runs with other seeds differ."""
    if figure == "coverage":
        return abs(after - 0.95) > abs(before - 0.95) + 0.02
    if figure in ("useful", "nll"):
        return (before - after if figure == "useful" else after - before) > 0.02
    return after > 1.15 * before + 0.003


class MapQuality(Metric):
    """The mean over examples of each of `FIGURES`. All are shares of pixels, but `fine` is an RMS error."""

    full_state_update = False
    sums: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("sums", torch.zeros(2, len(FIGURES)), dist_reduce_fx="sum")

    def update(self, found: Reading, labels: Labels) -> None:
        std, present = found.std[:, 0], found.presence[:, 0] > 0.5
        surface, sky, free = labels.tof.isfinite(), labels.tof.isinf(), (found.absence > 0.5) & ~present
        error = from_strongest(found.tof[:, :1], labels, share=0.0)[:, 0]
        right = present & (from_strongest(found.tof[:, :1], labels)[:, 0] <= GROSS)
        wrong = torch.where(sky, present, ~right)
        is_pane = (
            ((labels.other - labels.tof).abs() > GROSS) & labels.other.isfinite() & (labels.other_extent == 0)
        )
        passed = (found.presence[:, 2] <= 0.5) | (
            found.tof[:, 2] > torch.fmin(labels.tof, labels.other) + GROSS
        )
        shares = [
            (wrong, surface | sky),
            (wrong & present & (std < 1), surface | sky),
            (present, sky),
            (free, surface),
            (passed, is_pane),
            (torch.where(sky, free, right & (std < 1)), surface | (labels.free > 0)),
            (error < 1.96 * std, right),
            (error.square(), right),
        ]
        values, among = (torch.stack([pair[k].float() for pair in shares]) for k in (0, 1))
        means = (values * among).sum(1) / among.sum(1).clamp(min=1)
        self.sums = self.sums + torch.stack([torch.cat([means[:-1], means[-1:].sqrt()]), among.amax(1)])

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(FIGURES, self.sums[0] / self.sums[1].clamp(min=1), strict=True))
