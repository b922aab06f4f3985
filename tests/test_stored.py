"""Files that released versions wrote must keep opening, and keep their meaning."""

import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, PooledHistogram, SurfaceTracker, load_filter, load_state

from helpers import PERIOD, ROOT, STD

STORED = ROOT / "tests" / "stored" / "v1"


@pytest.mark.parametrize("name", ["o3dsp", "tracker"])
def test_a_checkpoint_and_a_state_give_the_stored_result(name):
    layer = load_filter(STORED / f"{name}.ckpt", PERIOD, STD)
    state, frame = load_state(STORED / f"{name}_state.npz", layer)
    result = np.load(STORED / f"{name}_result.npz")
    assert (result["version"], result["frame"][-1]) == (1, frame)
    for field, image in layer.estimate(state)._asdict().items():
        np.testing.assert_allclose(image, result[field][-1], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind"), [("o3dsp", O3DSP), ("tracker", SurfaceTracker), ("histogram", PooledHistogram)]
)
def test_a_state_goes_on(name, kind):
    layer = kind(PERIOD, STD)
    state = layer(torch.full((4, 6), torch.nan), load_state(STORED / f"{name}_state.npz", layer)[0])
    assert abs(layer.estimate(state).tof.median() - 900) < STD


def test_a_tracker_of_version_2_gives_the_stored_result_from_an_unfinished_round():
    folder = STORED.with_name("v2")
    layer = load_filter(folder / "tracker.ckpt", PERIOD, STD)
    state, frame = load_state(folder / "tracker_state.npz", layer)
    result = np.load(folder / "tracker_result.npz")
    assert frame == result["frame"][-1] == 203
    for field, image in layer.estimate(state)._asdict().items():
        np.testing.assert_allclose(image, result[field][-1], rtol=1e-3, atol=1e-4)
