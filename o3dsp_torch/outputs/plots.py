"""Pictures of maps. Figures are made without pyplot, so no backend or global state is touched."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import median_filter

from .relief import shaded
from .writer import Snapshot, Writer

NO_SURFACE, NOTHING = "#a9a9a9", "#e6f2ff"  # the first is for what is unknown


class Panel(NamedTuple):
    title: str
    image: np.ndarray  # NaN is drawn grey
    colormap: str
    norm: colors.Normalize
    empty: np.ndarray | None = None  # where NaN means that nothing is there
    shade: np.ndarray | None = None  # from 0 to 1, to multiply the colours by

    def rgb(self) -> np.ndarray:
        """(H, W, 3) bytes."""
        scaled = self.norm(np.nan_to_num(self.image, posinf=0, neginf=0))
        rgb = self._colours()(np.ma.array(scaled, mask=~np.isfinite(self.image)))[..., :3]
        if self.shade is not None:
            rgb = np.where(np.isnan(self.image)[..., None], rgb, (0.55 + 0.45 * rgb) * self.shade[..., None])
        if self.empty is not None:
            rgb[self.empty & np.isnan(self.image)] = colors.to_rgb(NOTHING)
        return (255 * rgb).astype(np.uint8)

    def thinned(self, step: int) -> "Panel":
        image, empty, shade = (
            x if x is None else x[::step, ::step].copy() for x in (self.image, self.empty, self.shade)
        )
        return self._replace(image=np.asarray(image), empty=empty, shade=shade)

    def draw(self, axes: Any, colorbar: bool = True) -> None:
        axes.imshow(self.rgb(), interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        axes.set_title(self.title, fontsize=10, parse_math=False)
        if colorbar and self.shade is None:
            bar = axes.figure.colorbar(
                ScalarMappable(self.norm, self._colours()), cax=axes.inset_axes((1.03, 0, 0.05, 1))
            )
            if isinstance(self.norm, colors.FuncNorm):  # evenly along the bar, rounded to tell them apart
                ticks = self.norm.inverse(np.linspace(0.04, 0.96, 6))
                bar.set_ticks(np.round(ticks, 1 - int(np.floor(np.log10(np.diff(ticks).min())))))
            if not isinstance(self.norm, colors.LogNorm):
                bar.ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.8g}"))

    def _colours(self) -> colors.Colormap:
        return colormaps[self.colormap].with_extremes(bad=NO_SURFACE)


def _calm(images: np.ndarray) -> np.ndarray:
    """The finite values of (..., H, W) images, without lone outliers. A few zones have no such thing."""
    filled = np.nan_to_num(images, nan=np.inf, posinf=np.inf)
    calm = median_filter(filled, 3, axes=(-2, -1)) if min(images.shape[-2:]) > 8 else filled
    return calm[np.isfinite(calm)]


def range_scale(images: np.ndarray, least: float) -> colors.Normalize:
    """As `span`, but a wide gap between surfaces takes few colours, so that each shows its own shape."""
    values, plain = _calm(images), span(images, least)
    if not values.size or np.ptp(knots := np.percentile(values, np.linspace(0.5, 99.5, 41))) < least:
        return plain
    gaps, low, high = np.diff(knots), knots[0] - least / 8, knots[-1] + least / 8
    shares = np.concatenate(
        [[least / 8], np.minimum(gaps, max(3 * np.percentile(gaps, 75), least / 4)), [least / 8]]
    )
    # Half of them go where the pixels are, but not into the noise of a flat wall.
    shares[1:-1] += shares.mean() * np.minimum(gaps / (least / 64), 1)
    knots, index = np.unique([low, *knots, high], return_index=True)
    places = np.concatenate([[0], shares.cumsum()])[index]
    return colors.FuncNorm(
        (lambda x: np.interp(x, knots, places), lambda y: np.interp(y, places, knots)), low, high
    )


def span(images: np.ndarray, least: float) -> colors.Normalize:
    """A colour scale at least `least` wide for (..., H, W) images, that lone outliers do not stretch."""
    values = _calm(images)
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
        "range": Panel(
            f"Range ({unit})", distance, "turbo", range_scale(distance, 4 * width * scale), snapshot.empty
        ),
        "uncertainty": Panel(
            f"Standard deviation ({unit})",
            std * scale * found,
            "magma",
            colors.LogNorm(width * scale / 20, width * scale * 20),
            snapshot.empty,
        ),
        "signal_prob": Panel("Signal probability", signal_prob, "viridis", colors.Normalize(0, 1)),
    }
    if snapshot.dense is not None:
        dense = panels(snapshot.dense)["range"]
        result["range"] = result["range"]._replace(norm=dense.norm)
        result = {"range": result["range"], "dense": dense._replace(title=f"Dense range ({unit})")} | result
    if "reflectivity" in snapshot.extras:
        image = snapshot.reflectivity
        result["reflectivity"] = Panel(
            "Returns per frame", image, "gray", colors.Normalize(0, np.percentile(image, 99) + 1e-9)
        )
    if (second := snapshot.second.presence.numpy() > 0.5).mean() > 0.15:
        behind = np.where(second, (snapshot.second.tof.numpy() - zero) * scale, np.nan)
        for name, pick in (("nearer", np.fmin), ("farther", np.fmax)):
            layer = pick(distance, behind)
            result[name] = Panel(
                f"The {name} surface ({unit})",
                layer,
                "turbo",
                range_scale(layer, 4 * width * scale),
                snapshot.empty,
            )
    if snapshot.truth is not None:
        error = (tof - np.where(np.isfinite(snapshot.truth), snapshot.truth, np.nan)) * scale * found
        result["error"] = Panel(
            f"Error ({unit})",
            error,
            "RdBu_r",
            colors.Normalize(-3 * width * scale, 3 * width * scale),
            snapshot.empty,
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
        if (last := self._last) is None:
            return
        first, *others = panels(last).values()
        width = last.sensor.pulse_std * (last.sensor.timing.metres_per_bin if last.sensor.timing else 1)
        shown, finest = [first, *others], int(last.dense is not None)
        relief = shaded(shown[finest].image, width)
        shown.insert(finest + 1, shown[finest]._replace(title="Relief, lit from the top left", shade=relief))
        across = len(shown) if len(shown) <= 4 else -(-len(shown) // 2)
        unit = f"{'histogram' if last.in_histograms else 'frame'}{'s' * (last.frame != 1)}"
        rows = [shown[:across], shown[across:]] if shown[across:] else [shown]
        figure = grid(rows, f"{self._title}, after {last.frame:,} {unit}")
        keys = [
            Patch(facecolor=colour, edgecolor="0.4", label=name)
            for colour, name in ((NOTHING, "nothing there"), (NO_SURFACE, "unknown"))
        ]
        figure.set_figheight(figure.get_figheight() + 0.35)
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
        figure.savefig(self._path, dpi=110)
