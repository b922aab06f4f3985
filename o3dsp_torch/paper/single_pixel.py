"""The single-pixel experiments. Runs are the columns of one image; figures show the median one."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from ..filters.histogram import PooledHistogram
from ..scoring import GROSS
from .experiment import Claims, Experiment


class _Runs(NamedTuple):
    """Each is (frames, runs). The run with the median error comes first."""

    photons: np.ndarray
    is_return: np.ndarray
    tof: np.ndarray
    signal_prob: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    w_bar: np.ndarray


def _run(experiment: Experiment) -> tuple[_Runs, float, float]:
    """The runs, the period and the pulse width."""
    simulation, layer = experiment.simulate(0, runs=experiment.runs), experiment.layer()
    frames, truth = simulation.frames(), simulation.scene.render(np.arange(simulation.frame_count))
    maps = layer.scan(frames, every=1)[0]
    fields = (frames, simulation.returns(), truth.tof, truth.signal_prob, *maps[:3])
    runs = _Runs(*(np.broadcast_to(np.asarray(field), frames.shape)[:, 0] for field in fields))
    order = np.roll(abs(runs.mean - runs.tof).mean(0).argsort(), -(experiment.runs // 2))
    return _Runs(*(field[:, order] for field in runs)), layer.period, layer.time_unit


def _draw_range(axes: Any, runs: _Runs, period: float) -> None:
    mean, std = runs.mean[:, 0], runs.std[:, 0]
    axes.fill_between(
        range(len(mean)), mean - 3 * std, mean + 3 * std, color="0.85", label="3 standard deviations"
    )
    axes.plot(mean, color="tab:red", label="estimate")
    axes.plot(runs.tof[:, 0], "--", color="tab:blue", linewidth=1, label="truth")
    axes.set(ylabel="range", ylim=(0, period))


def _draw(runs: _Runs, period: float, title: str) -> Figure:
    figure = Figure((8, 6.5), layout="constrained")
    photons, ranges, shares = figure.subplots(3, sharex=True)
    for kind, colour, label in (
        (~runs.is_return[:, 0], "black", "background"),
        (runs.is_return[:, 0], "tab:red", "signal"),
    ):
        photons.plot(
            np.flatnonzero(kind), runs.photons[kind, 0], ".", color=colour, markersize=3, label=label
        )
    photons.set(
        ylabel="time of arrival", ylim=(0, period), title=f"{title}; the median of {runs.mean.shape[1]} runs"
    )
    _draw_range(ranges, runs, period)
    shares.fill_between(
        range(len(runs.w_bar)), *np.percentile(runs.w_bar, (5, 95), 1), color="0.85", label="90% of runs"
    )
    shares.plot(runs.w_bar[:, 0], color="tab:red", label="estimate")
    shares.plot(runs.signal_prob[:, 0], "--", color="tab:blue", linewidth=1, label="truth")
    shares.set(ylabel="signal probability", xlabel="frame", ylim=(0, 1))
    for axes in (photons, ranges, shares):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return figure


def _settling(w_bar: np.ndarray, target: float) -> int | None:
    """Frames until the mean over runs has gone three quarters of its way to `target`."""
    mean = w_bar.mean(1)
    there = np.flatnonzero((mean - mean[0]) / (target - mean[0]) >= 0.75)
    return int(there[0]) if len(there) else None


def densities(experiment: Experiment) -> Claims:
    simulation = experiment.simulate(0)
    period, tof = simulation.scene.period, float(simulation.truth(1).tof[0, 0])
    times = torch.linspace(0, period, 3001, dtype=torch.float64)
    signal = simulation.pulse.density(times - tof)
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, signal, color="tab:red", label=f"signal photon, d = {tof:g}")
    axes.plot(times, torch.full_like(times, 1 / period), color="tab:blue", label="background photon")
    axes.set(xlabel="time of arrival", ylabel="density")
    axes.legend()
    experiment.save(figure)
    return {"peak_over_background": float(signal.max() * period)}


def convergence(experiment: Experiment) -> Claims:
    runs, period, width = _run(experiment)
    truth = experiment.simulate(0).truth(1)
    experiment.save(
        _draw(runs, period, f"$\\pi$ = {truth.detect_prob[0, 0]:.2g}, w = {truth.signal_prob[0, 0]:.2g}")
    )
    near = abs(runs.mean - runs.tof) < GROSS * width
    sure = near & (runs.std < GROSS * width)
    return {
        "locked_on": float(near[-1].mean()),
        "median_frames_to_lock": float(np.median(np.where(sure.any(0), sure.argmax(0) + 1, np.inf))),
        "median_final_std": float(np.median(runs.std[-1])),
        "within_3_std": float((abs(runs.mean - runs.tof) < 3 * runs.std)[-1].mean()),
        "final_w_bar": float(runs.w_bar[-1].mean()),
        "w_bar_settling_frames": _settling(runs.w_bar, runs.signal_prob[-1, 0]),
    }


def sine(experiment: Experiment, batches: list[int]) -> Claims:
    runs, period, width = _run(experiment)
    experiment.save(_draw(runs, period, "A moving surface, with two jumps in w"))
    count, bright = len(runs.tof), runs.signal_prob[:, 0] > runs.signal_prob[0, 0]
    settled = np.arange(count) >= 200

    def errors(tof: np.ndarray) -> Claims:
        error = abs(tof - runs.tof)
        return {
            "median_error": float(np.median(error[settled])),
            "gross_dim": float((error[settled & ~bright] > GROSS * width).mean()),
            "gross_bright": float((error[settled & bright] > GROSS * width).mean()),
        }

    figure = Figure((8, 2 * (len(batches) + 1)), layout="constrained")
    rows, claims = figure.subplots(len(batches) + 1, sharex=True), {}
    correlator = PooledHistogram(period, width, bins=round(period))
    for axes, batch in zip(rows, batches, strict=False):
        frames = torch.from_numpy(runs.photons.copy())[:, None].split(batch)
        tof = np.concatenate([correlator.scan(part)[0].tof[0].expand(len(part), -1) for part in frames])
        claims[f"cross_correlation_{batch}"] = errors(tof)
        axes.plot(tof[:, 0], color="tab:red", linewidth=1)
        axes.plot(runs.tof[:, 0], "--", color="tab:blue", linewidth=1)
        axes.set(ylabel="range", ylim=(0, period), title=f"Cross-correlation of {batch} frames")
    _draw_range(rows[-1], runs, period)
    rows[-1].set(xlabel="frame", title="O3DSP")
    experiment.save(figure, "_cross_correlation")

    typical = np.median(runs.mean, 1)
    lag = min(range(60), key=lambda k: np.abs(typical[200:] - runs.tof[200 - k : count - k, 0]).mean())
    rise, fall = np.flatnonzero(np.diff(bright))[:2] + 1
    settling = [_settling(runs.w_bar[jump:], runs.signal_prob[jump, 0]) for jump in (rise, fall)]
    return claims | {"o3dsp": errors(runs.mean), "lag_frames": lag, "w_bar_settling_frames": settling}
