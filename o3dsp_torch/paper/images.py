"""The experiments on image sequences. Figures show the first seed; claims are means over all."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib import colors
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter, minimum_filter

from ..filters.base import Estimate, PhotonFilter
from ..outputs.animation import save_animation
from ..outputs.plots import Panel, grid
from ..scoring import GROSS
from ..simulation.simulator import Simulation
from .experiment import Claims, Experiment

_STEP = 20  # frames between maps
_STAND_IN = "a stand-in for the paper's head, whose data is not public"
_INTERVAL = colors.LogNorm(20, 3000)


def _filter(simulation: Simulation, *layers: PhotonFilter[Any]) -> tuple[np.ndarray, list[Estimate]]:
    """Every `_STEP`-th frame, and each layer's maps after those frames."""
    states: list[Any] = [None] * len(layers)
    maps, frames = [list[Estimate]() for _ in layers], []
    for chunk in simulation.chunks(_STEP):
        frames.append(chunk[-1].numpy().copy())
        for k, layer in enumerate(layers):
            estimate, states[k] = layer.scan(chunk, states[k])
            maps[k].append(estimate)
    return np.stack(frames), [Estimate(*map(torch.cat, zip(*run, strict=True))) for run in maps]


def _pair(maps: Estimate, frame: int, scale: colors.Normalize, label: str) -> list[Panel]:
    tof, std = (field[frame // _STEP - 1].numpy() for field in maps[:2])
    return [Panel(f"Range{label}", tof, "turbo", scale), Panel(f"6 std{label}", 6 * std, "magma", _INTERVAL)]


def _video(
    simulation: Simulation, photons: np.ndarray, maps: Estimate, scale: colors.Normalize, stride: int
) -> Iterator[tuple[int, list[Panel]]]:
    for frame in range(_STEP, simulation.frame_count + 1, stride * _STEP):
        arrivals = Panel("Photons of this frame", photons[frame // _STEP - 1], "turbo", scale)
        yield (
            frame,
            [
                Panel("Truth", simulation.truth(frame).tof, "turbo", scale),
                arrivals,
                *_pair(maps, frame, scale, ""),
            ],
        )


def _edges(tof: np.ndarray, width: float) -> np.ndarray:
    return maximum_filter(tof, 3) - minimum_filter(tof, 3) > 10 * width


def _curves(curves: dict[str, np.ndarray]) -> Figure:
    figure = Figure((7, 3.6), layout="constrained")
    axes = figure.subplots()
    for (label, rmse), colour in zip(curves.items(), ("tab:red", "tab:blue"), strict=True):
        frames = _STEP * np.arange(1, rmse.shape[1] + 1)
        axes.fill_between(frames, rmse.min(0), rmse.max(0), color=colour, alpha=0.25, linewidth=0)
        axes.plot(frames, rmse.mean(0), color=colour, label=label)
    axes.set(
        xlabel="frame",
        ylabel="range RMSE",
        ylim=0,
        title=f"Mean and spread of {len(rmse)} seeds; the scene is a stand-in",
    )
    axes.legend()
    return figure


def head(experiment: Experiment, moments: list[int]) -> Claims:
    spatial, alone = experiment.layer(), experiment.layer(stay_prob=1.0, signal_smoothing=0.0)
    simulation, width = experiment.simulate(0), spatial.time_unit
    truth, scale = simulation.truth(1), colors.Normalize(750, 1850)
    rows = [Panel("Range", truth.tof, "turbo", scale)]
    rows += [
        Panel(f"{name} probability", image, "viridis", colors.Normalize(0, image.max()))
        for name, image in (("Detection", truth.detect_prob), ("Signal", truth.signal_prob))
    ]
    experiment.save(grid([rows], f"Truth: {_STAND_IN}"), "_truth")

    edges, picked = _edges(truth.tof, width), [moment // _STEP - 1 for moment in moments]
    rmse, gross, edge_ratio = dict[str, list[np.ndarray]](), dict[str, list[np.ndarray]](), []
    for seed in range(experiment.seeds):
        photons, (with_model, without) = _filter(experiment.simulate(seed), spatial, alone)
        (brighter,) = _filter(experiment.simulate(seed, detect_scale=10.0), spatial)[1]
        for name, maps in (("spatial", with_model), ("independent", without), ("ten_times", brighter)):
            error = maps.tof.numpy() - truth.tof
            rmse.setdefault(name, []).append(np.sqrt((error**2).mean((1, 2))))
            gross.setdefault(name, []).append((abs(error[picked]) > GROSS * width).mean((1, 2)))
        edge_ratio.append(float(with_model.std[-1][edges].median() / with_model.std[-1][~edges].median()))
        if seed == 0:
            panels = [
                _pair(with_model, n, scale, f", spatial, N = {n}")
                + _pair(without, n, scale, f", independent, N = {n}")
                for n in moments
            ]
            experiment.save(grid(panels, f"With and without the spatial model, on {_STAND_IN}", 2.4), "_maps")
            save_animation(
                experiment.folder / f"{experiment.name}_video.gif",
                _video(simulation, photons, with_model, scale, 3),
            )

    curves = {name: np.stack(runs) for name, runs in rmse.items()}
    experiment.save(
        _curves({"with the spatial model": curves["spatial"], "independent pixels": curves["independent"]}),
        "_rmse",
    )
    experiment.save(
        _curves({"2% detections": curves["spatial"], "20% detections": curves["ten_times"]}),
        "_rmse_detections",
    )
    figures = {
        name: {"rmse": curves[name].mean(0)[picked].tolist(), "gross": np.mean(gross[name], 0).tolist()}
        for name in curves
    }
    return {"frames": moments, **figures, "std_at_edges_over_elsewhere": float(np.mean(edge_ratio))}


def moving(experiment: Experiment, moments: list[int], entered: int) -> Claims:
    layer, simulation, scale = experiment.layer(), experiment.simulate(0), colors.Normalize(400, 2000)
    truth = np.stack(
        [simulation.truth(frame).tof for frame in range(_STEP, simulation.frame_count + 1, _STEP)]
    )
    after, late = moments[-1] // _STEP - 1, entered // _STEP - 1
    uncovered = (
        (truth[after] != truth[moments[1] // _STEP - 1])
        & (truth[after] == truth[0])
        & (truth[0] < truth.max())
    )
    newcomer = ~np.isin(truth[late], truth[: late // 2]) & (truth[late] > truth[late].min())
    edges, results = _edges(truth[after], layer.time_unit), []
    for seed in range(experiment.seeds):
        photons, (maps,) = _filter(experiment.simulate(seed), layer)
        right, std = abs(maps.tof.numpy() - truth) < GROSS * layer.time_unit, maps.std[after].numpy()
        results.append(
            [
                1 - right[10:].mean(),
                right[after][uncovered].mean(),
                right[late][newcomer].mean(),
                np.median(std[edges]) / np.median(std[~edges]),
            ]
        )
        if seed == 0:
            rows = [
                [
                    Panel(f"Truth, frame {n}", truth[n // _STEP - 1], "turbo", scale),
                    *_pair(maps, n, scale, ""),
                ]
                for n in moments
            ]
            experiment.save(grid(rows, "Before, during and after the occlusion"), "_occlusion")
            save_animation(
                experiment.folder / f"{experiment.name}_video.gif",
                _video(simulation, photons, maps, scale, 1),
            )
    names = ("gross", "uncovered_object_found", "entering_object_found", "std_at_edges_over_elsewhere")
    return dict(zip(names, np.mean(results, 0).tolist(), strict=True))
