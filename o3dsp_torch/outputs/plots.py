"""Pictures of maps. Figures are made without pyplot, so no backend or global state is touched."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

from .writer import Snapshot, Writer

NO_SURFACE = "#c8c8c8"


class Panel(NamedTuple):
    title: str
    image: np.ndarray  # NaN is drawn grey
    colormap: str
    norm: colors.Normalize

    def rgb(self) -> np.ndarray:
        """(H, W, 3) bytes."""
        return self._colours()(self.norm(np.ma.masked_invalid(self.image)), bytes=True)[..., :3]

    def draw(self, axes: Any, colorbar: bool = True) -> None:
        shown = axes.imshow(
            np.ma.masked_invalid(self.image), self._colours(), norm=self.norm, interpolation="nearest"
        )
        axes.set(xticks=[], yticks=[])
        axes.set_title(self.title, fontsize=10, parse_math=False)
        if colorbar:
            bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
            if not isinstance(self.norm, colors.LogNorm):
                bar.ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.8g}"))

    def _colours(self) -> colors.Colormap:
        return colormaps[self.colormap].with_extremes(bad=NO_SURFACE)


def span(images: np.ndarray, least: float) -> colors.Normalize:
    """A colour scale at least `least` wide for (..., H, W) images, that lone outliers do not stretch."""
    calm = median_filter(np.nan_to_num(images, nan=np.inf, posinf=np.inf), 3, axes=(-2, -1))
    values = calm[np.isfinite(calm)]
    if not values.size:
        return colors.Normalize(0, least)
    low, high = np.percentile(values, (1.5, 98.5))
    margin = max(least - (high - low), 0.1 * (high - low)) / 2
    return colors.Normalize(low - margin, high + margin)


def panels(snapshot: Snapshot) -> dict[str, Panel]:
    """Range, uncertainty, signal probability, and what else the model or the truth adds."""
    tof, std, signal_prob, presence = (field.numpy() for field in snapshot.estimate)
    timing, width = snapshot.sensor.timing, snapshot.sensor.pulse_std
    scale, zero, unit = (
        (timing.metres_per_bin, timing.time_offset, "m") if timing else (1.0, 0.0, "time units")
    )
    found = np.where(presence > 0.5, 1.0, np.nan)
    distance = (tof - zero) * scale * found
    result = {
        "range": Panel(f"Range ({unit})", distance, "turbo", span(distance, 4 * width * scale)),
        "uncertainty": Panel(
            f"Standard deviation ({unit})",
            std * scale * found,
            "magma",
            colors.LogNorm(width * scale / 20, width * scale * 20),
        ),
        "signal_prob": Panel("Signal probability", signal_prob, "viridis", colors.Normalize(0, 1)),
    }
    if "reflectivity" in snapshot.extras:
        image = snapshot.reflectivity
        result["reflectivity"] = Panel(
            "Returns per frame", image, "gray", colors.Normalize(0, np.percentile(image, 99) + 1e-9)
        )
    if (
        "second_tof" in snapshot.extras
        and (second := snapshot.extras["second_presence"].numpy() > 0.5).mean() > 0.15
    ):
        behind = np.where(second, (snapshot.extras["second_tof"].numpy() - zero) * scale, np.nan)
        for name, pick in (("nearer", np.fmin), ("farther", np.fmax)):
            layer = pick(distance, behind)
            result[name] = Panel(
                f"The {name} surface ({unit})", layer, "turbo", span(layer, 4 * width * scale)
            )
    if snapshot.truth is not None:
        error = (tof - np.where(np.isfinite(snapshot.truth), snapshot.truth, np.nan)) * scale * found
        result["error"] = Panel(
            f"Error ({unit})", error, "RdBu_r", colors.Normalize(-3 * width * scale, 3 * width * scale)
        )
    return result


def grid(rows: list[list[Panel]], title: str = "", size: float = 2.9, colorbars: bool = True) -> Figure:
    height, width = rows[0][0].image.shape
    tall = size * min(max(height / width, 0.4), 1.4)
    figure = Figure(
        ((size + (0.9 if colorbars else 0.1)) * len(rows[0]), (tall + 0.35) * len(rows) + 0.4),
        layout="constrained",
    )
    for line, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes in line[len(row) :]:
            axes.remove()
        for axes, panel in zip(line, row, strict=False):
            panel.draw(axes, colorbars)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


class SummaryWriter(Writer):
    """A figure of the last map."""

    def __init__(self, path: Path, title: str) -> None:
        self._path, self._title = path, title
        self._last: Snapshot | None = None

    def add(self, snapshot: Snapshot) -> None:
        self._last = snapshot

    def close(self) -> None:
        if self._last is not None:
            shown = list(panels(self._last).values())
            rows = [shown] if len(shown) <= 4 else [shown[:3], shown[3:]]
            grid(rows, f"{self._title}, after {self._last.frame:,} frames").savefig(self._path, dpi=110)
