import os
import subprocess
import sys

import pytest

from helpers import python

KERNEL = """
from o3dsp_torch.kernels.compiling import kernel

def twice(x):
    return 2 * x

twice.__module__ = "o3dsp_torch.kernels.histogram"
twice = kernel(twice)
print(twice(21), sum(twice.stats.cache_hits.values()))
"""


def test_compiling_is_announced_and_a_damaged_cache_is_rebuilt(tmp_path):
    (tmp_path / "mine.py").write_text("import o3dsp_torch.kernels.histogram" + KERNEL)

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "mine.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.split(), "Compiling" in done.stderr

    assert run() == (["42", "0"], True)
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = tmp_path.rglob(pattern)
        data = bytearray(file.read_bytes())
        data[len(data) // 10] ^= 0xFF
        file.write_bytes(data if pattern == "*.nbc" else data[:20])
        assert run() == (["42", "0"], True)
    assert run() == (["42", "1"], False)


@pytest.mark.parametrize("fault", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
def test_without_numba_auto_warns_once_and_takes_torch(fault):
    printed = python(f"""
import os, sys, warnings
{fault}
import torch, o3dsp_torch as o
frames = 40 + torch.randn(20, 4, 4)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    maps = [kind(100.0, 1.0).scan(frames)[0] for kind in (o.PyramidFilter, o.PooledHistogram)]
print(*(round(one.tof.median().item()) for one in maps))
print(*(warning.message for warning in caught))
try:
    o.O3DSP(100.0, 1.0, backend="fused")(frames[0])
except RuntimeError as error:
    print(error)
""").splitlines()
    assert printed[0] == "40 40"
    assert printed[1].count("needs numba") == 1
    assert printed[2].startswith("backend='fused' needs numba")
