"""The picture of what a calibration found."""

from typing import Any

import numpy as np
import torch
from matplotlib import colors
from matplotlib.figure import Figure

from ..recordings.calibrating.procedure import Findings
from ..recordings.profiles.response import pulse_of, response_peak
from .plots import Panel

_TIME = "time, in the file's unit"


def _from_zero(image: np.ndarray) -> colors.Normalize:
    return colors.Normalize(0, max(float(np.percentile(image, 99)), 1e-9))


def _draw_empty(found: Findings, shape: tuple[int, ...], each: str, axes: Any) -> None:
    capture, empty = found.capture, found.empty
    edges, seen = capture.edges - capture.lag, capture.counts[~empty.hot].mean(0) / capture.exposures
    own = np.minimum(empty.crosstalk[~empty.hot].mean(0), seen)
    axes[0].stairs(seen, edges, color="C3", fill=True, label="taken as crosstalk")
    axes[0].stairs(seen - own, edges, color="0.75", fill=True, label="dark counts and ambient light")
    axes[0].set(xlabel=_TIME, ylabel=f"photons a pixel and {each}")
    if seen.any():
        axes[0].set(yscale="log", ylim=(np.quantile(seen[seen > 0], 0.1) / 4, 2 * seen.max()))
    axes[0].set_title("The capture of nothing", fontsize=10)
    axes[0].legend()
    light, dark = empty.crosstalk.sum(-1).reshape(shape), empty.ambient.reshape(shape)
    Panel(f"Crosstalk, photons a {each}", light, "magma", _from_zero(light)).draw(axes[1])
    usual = _from_zero(dark.ravel()[~empty.hot])
    Panel("Dark and ambient counts; hot pixels ringed", dark, "gray", usual).draw(axes[2])
    size = float(np.clip((200 / max(shape)) ** 2, 4, 200))
    axes[2].scatter(*np.nonzero(empty.hot.reshape(shape))[::-1], size, facecolors="none", edgecolors="red")


def _draw_wall(found: Findings, shape: tuple[int, ...], axes: Any) -> None:
    wall, measured = found.wall, found.profile.calibration
    assert wall is not None and measured is not None
    pulse, floor = pulse_of(wall.pulse, wall.step), np.quantile(wall.pulse, 0.25)
    times = (np.arange(len(wall.pulse)) - response_peak(wall.pulse)) * wall.step
    fine = np.linspace(times[0], times[-1], 600)
    fitted = (wall.pulse - floor).sum() * wall.step * pulse.density(torch.from_numpy(fine)).numpy() + floor
    axes[0].plot(times, wall.pulse, ".", color="0.4", label="the wall, its pixels aligned")
    axes[0].plot(fine, fitted, color="C0", label=f"fitted, of width {pulse.std:.3g}")
    axes[0].set(xlabel=f"{_TIME}, from the peak", ylabel="photons", yscale="log")
    axes[0].set_ylim(bottom=max(floor / 2, wall.pulse.max() / 1e5))
    axes[0].set_title("The pulse", fontsize=10)
    axes[0].legend()
    arrivals = wall.arrivals.reshape(shape)
    low, high = np.nanpercentile(arrivals, (1, 99))
    panel = Panel("When the wall's pulse peaks", arrivals, "viridis", colors.Normalize(low, high + 1e-6))
    panel.draw(axes[1])
    delays = np.zeros(shape) if measured.delays is None else measured.delays
    reach = max(float(np.percentile(abs(delays), 99)), pulse.std / 10)
    delays = np.where(np.isnan(arrivals), np.nan, delays)
    Panel("Each pixel's delay", delays, "RdBu_r", colors.Normalize(-reach, reach)).draw(axes[2])


def draw_calibration(found: Findings) -> Figure:
    measured, rows = found.profile.calibration, 1 if found.wall is None else 2
    assert measured is not None
    figure = Figure((13.5, 3.8 * rows), layout="constrained")
    axes = figure.subplots(rows, 3, width_ratios=(1.5, 1, 1), squeeze=False)
    _draw_empty(found, measured.mask.shape, "histogram" if measured.in_histograms else "frame", axes[0])
    if found.wall is not None:
        _draw_wall(found, measured.mask.shape, axes[1])
    return figure
