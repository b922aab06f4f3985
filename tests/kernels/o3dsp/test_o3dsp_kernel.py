import os
import platform
import re

import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, Pulse
from o3dsp_torch.kernels.simd import LANES, half_to_the, kernel, load_within, log2, store

from helpers import PERIOD, STD, assert_same, frame_near, photons, python, random_state, step_scene

TWO_PARTS = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 25.0]), torch.tensor([9.0, 22.0]))
OPTIONS = {
    "plain": {"pulse_std": STD},
    "wide": {"pulse": TWO_PARTS, "neighbourhood": 25, "signal_smoothing": 2.6, "newcomer_prob": 0.02},
    "nine": {"pulse_std": STD, "neighbourhood": 9, "dither": 60.0, "signal_smoothing": 0},
}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 1), (3, 8), (2, 5, 17), (33, 31)])
def test_agrees_with_torch_to_float32_rounding(options, shape):
    state = random_state(*shape)
    frame = frame_near(state)
    exact = O3DSP(PERIOD, **OPTIONS[options], backend="torch")(
        frame.double(), [field.double() for field in state]
    )
    fused = O3DSP(PERIOD, **OPTIONS[options], backend="fused")(frame, state)
    torch.testing.assert_close([field.double() for field in fused], list(exact), rtol=3e-5, atol=1e-6)


def test_strided_inputs_read_the_same():
    layer, frames = O3DSP(PERIOD, STD), photons(step_scene(), 10)
    state = layer.advance(frames)
    turned = [field.T.contiguous().T for field in state]
    assert_same(
        layer.advance(frames.permute(2, 1, 0).contiguous().permute(2, 1, 0), turned),
        layer.advance(frames, state),
    )


@pytest.mark.parametrize(("batch", "height"), [(1, 301), (2, 150), (5, 40)])
def test_every_thread_count_gives_the_same_bits(batch, height):
    frames = torch.stack([photons(step_scene(height, 259), 23, seed=seed) for seed in range(batch)])
    layer, results = O3DSP(PERIOD, STD), []
    for threads in (1, 2, 3, 4):
        torch.set_num_threads(threads)
        maps, state = layer.scan(frames)
        results.append((*state, maps.tof))
        assert torch.get_num_threads() == threads
        assert_same(results[-1], results[0])


@kernel
def apply(values, powers, logs):
    for j in range(0, values.size, LANES):
        store(powers, j, half_to_the(load_within(values, j)))
        store(logs, j, log2(load_within(values, j)))


def test_the_polynomials_are_as_good_as_float32():
    values = np.geomspace(1e-4, 60, 10_001, dtype=np.float32)
    powers, logs = np.zeros((2, len(values) + LANES), np.float32)
    apply(values, powers, logs)
    np.testing.assert_allclose(powers[: len(values)], 2.0 ** -values.astype(float), rtol=5e-7)
    np.testing.assert_allclose(logs[: len(values)], np.log2(values.astype(float)), atol=2e-6)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_arithmetic_is_vectorised(tmp_path):
    assembly = python(
        "import torch, o3dsp_torch; from o3dsp_torch.kernels.o3dsp.step import _advance as k;"
        "o3dsp_torch.O3DSP(100.0, 1.0)(torch.zeros(9, 9)); print(k.inspect_asm(k.signatures[0]))",
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},  # cached code cannot be inspected
    )
    packed, scalar = (
        len(re.findall(rf"\tv?(?:mul|add|sub|div|sqrt|fn?m(?:add|sub)\d+){kind}\t", assembly))
        for kind in ("ps", "ss")
    )
    assert "sqrtps" in assembly
    assert "sqrtss" not in assembly
    assert packed > 150 > 3 * scalar


def test_forked_workers_and_an_unwritable_cache(tmp_path):
    code = """
import numba.core.caching as caching, torch, o3dsp_torch
caching.CacheImpl._locator_classes = []
torch.set_num_threads(2)
layer, frames = o3dsp_torch.O3DSP(100.0, 1.0), 100 * torch.rand(30, 256, 256)
expected = layer.advance(frames).mean
def work(_):
    torch.set_num_threads(2)
    return layer.advance(frames, start).mean
start = layer.initial_state(frames[0])
loader = torch.utils.data.DataLoader([0], num_workers=1, collate_fn=work, timeout=60)
print(torch.equal(next(iter(loader)), expected))
"""
    assert python(code, cwd=tmp_path).strip() == "True"
