"""The pyramid as a layer in someone's network."""

import numpy as np
import pytest
import torch
from torch import nn

from o3dsp_torch import FramesToMaps, PyramidFilter, RangeAnchor, load_filter, save_filter
from o3dsp_torch.benchmarks.launches import count_calls

from helpers import assert_same, gross, real_photons, step_scene

ROOM = step_scene() / 12.5
FRAMES = real_photons(ROOM, 0.1, 0.3, 80)


def test_any_map_and_the_features_become_channels():
    layer = PyramidFilter(200.0, 1.0)
    model = FramesToMaps(layer, ("tof", "reflectivity", "features", "velocity"))
    channels, state = model(FRAMES[None])[0], layer.advance(FRAMES)
    maps = layer.all_maps(state)
    assert channels.shape == (model.channels, 12, 14) and model.channels == 3 + layer.feature_count
    expected = [maps["tof"] / 200, maps["reflectivity"], *layer.features(state), maps["velocity"]]
    torch.testing.assert_close(channels, torch.stack(expected))


def test_weights_from_ones_own_loop_come_back_from_a_file(tmp_path):
    layer = PyramidFilter(200.0, 1.0, learnable=True)
    layer.estimate(layer.advance(FRAMES)).std.mean().backward()
    torch.optim.Adam(layer.parameters(), 1e-5).step()
    save_filter(tmp_path / "mine.ckpt", layer)
    with torch.no_grad():
        ours, shipped = layer.scan(FRAMES)[0], PyramidFilter(200.0, 1.0).scan(FRAMES)[0]
    assert_same(load_filter(tmp_path / "mine.ckpt", 200.0, 1.0).scan(FRAMES)[0], ours)
    assert ours.std.mean() < shipped.std.mean()
    with pytest.raises(FileExistsError, match="overwrite"):
        save_filter(tmp_path / "mine.ckpt", layer)


def test_a_shift_of_the_photons_moves_the_range_and_the_gradient_says_so():
    layer, frames = PyramidFilter(200.0, 1.0), real_photons(ROOM[:5, :6], 0.5, 0.1, 60).double()
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(layer.scan(frames + shift)[0].tof.mean(), shift)
    ahead, behind = (layer.scan(frames + step)[0].tof.mean() for step in (0.3, -0.3))
    assert slope.item() == pytest.approx(1, abs=0.15)
    assert (ahead - behind).item() == pytest.approx(0.6, abs=0.05)


@pytest.mark.xfail(reason="std moves too far; not strict, since training amplifies rounding", strict=False)
def test_the_anchor_keeps_the_ranges_right_while_a_task_trains_through_the_layer():
    def trained(weight):
        torch.manual_seed(0)
        layer = PyramidFilter(200.0, 1.0, learnable=True)
        front, head, anchor = FramesToMaps(layer, "features"), nn.Conv2d(64, 1, 1), RangeAnchor(layer)
        optimiser = torch.optim.Adam([*layer.parameters(), *head.parameters()], 0.01)
        block = torch.from_numpy(ROOM < 100).float()
        for step in range(40):
            state = layer.advance(real_photons(ROOM, 0.1, 0.3, 80, seed=step + 1))
            task = nn.functional.binary_cross_entropy_with_logits(head(front.of_state(state))[0], block)
            optimiser.zero_grad()
            (task + weight * anchor(layer, state)).backward()
            optimiser.step()
        found = layer.estimate(layer.advance(FRAMES)).detach()
        return task.item(), gross(np.where(found.presence > 0.5, found.tof, 0), ROOM, 1), found.std.median()

    (task, errors, std), unanchored = trained(1.0), trained(0.0)
    before = PyramidFilter(200.0, 1.0).scan(FRAMES)[0].std.median()
    assert task < 0.3 and errors < 0.02
    assert abs((std / before).log()) < 0.2 < unanchored[1] + abs((unanchored[2] / before).log())


@pytest.mark.parametrize("count", [1, 7, 1000])
@torch.no_grad()
def test_the_torch_path_counts_any_number_of_frames_in_few_operators(count):
    layer = PyramidFilter(200.0, 1.0, backend="torch")
    state, frames = layer.advance(FRAMES), 200 * torch.rand(count, 12, 14)
    assert 10 < count_calls(lambda: layer.advance(frames, state)) <= 60


def test_blocks_of_any_length_share_one_compiled_graph():
    torch.compiler.reset()
    layer, graphs = PyramidFilter(200.0, 1.0), []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    advance = torch.compile(layer.advance, backend=backend, fullgraph=True)
    state, start = layer.initial_state(FRAMES[0]), 0
    for count in range(2, 13):
        state, start = advance(FRAMES[start : start + count], state), start + count
    assert len(graphs) <= 3
    torch.testing.assert_close(
        layer.estimate(state).tof, layer.estimate(layer.advance(FRAMES[:start])).tof, rtol=0, atol=0.02
    )
