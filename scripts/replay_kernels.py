"""Records one call of every kernel, or replays them on a machine without torch. See check_aarch64.

The calls are pickled, so replay only a file that you recorded.
"""

import copy
import importlib
import pickle
import pkgutil
import platform
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

CALLED_BY_OTHER_KERNELS = {"respond", "apply", "_pool", "_probe"}


def use_every_kernel() -> None:
    import torch

    from o3dsp_torch import O3DSP, Camera, OdometryFilter, PooledHistogram, PyramidFilter, Timing

    torch.manual_seed(0)
    torch.set_num_threads(1)
    returns = 20 + torch.arange(32.0) / 4 + torch.randn(43, 16, 32)
    frames = torch.where(torch.rand(returns.shape) < 0.5, returns, 64 * torch.rand(returns.shape))
    counts = 9 * torch.rand(16, 32, 64) ** 20
    for layer in (O3DSP(64.0, 1.0, learnable=True), PooledHistogram(64.0, 1.0, pool=0.8)):
        state = layer.advance(frames)
        layer.estimate(layer.forward_counts(counts, state))
        if state[0].requires_grad:
            state[0].mean().backward()
    pyramid = PyramidFilter(64.0, 1.0, learnable=True)
    pyramid.estimate(pyramid.advance(frames)).tof.mean().backward()
    pyramid.requires_grad_(False).estimate(pyramid.advance(frames))
    OdometryFilter(pyramid, Camera.from_fov((16, 32), 40), Timing(1e-10)).advance(frames)


def record(path: Path) -> None:
    from o3dsp_torch import kernels

    modules = [
        importlib.import_module(m.name)
        for m in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")
    ]
    found = [
        (module, name, x)
        for module in modules
        for name, x in vars(module).items()
        if isinstance(x, Dispatcher)
    ]
    entries = {x: (x.__module__, x.__name__) for _, _, x in found if x.targetoptions.get("nogil")}
    calls = {}

    def watched(kernel: Dispatcher) -> Any:
        def call(*arguments: Any) -> Any:
            before, result = copy.deepcopy(arguments), kernel(*arguments)
            if not (isinstance(result, int) and result):  # which asks for more working memory
                calls.setdefault(entries[kernel], (before, copy.deepcopy((result, *arguments))))
            return result

        return call

    outermost = {x for x, (_, name) in entries.items() if name not in CALLED_BY_OTHER_KERNELS}
    for module, name, kernel in found:
        if kernel in outermost:
            setattr(module, name, watched(kernel))
    use_every_kernel()
    if missed := {entries[kernel] for kernel in outermost} - set(calls):
        sys.exit(f"these kernels were never called: {sorted(missed)}")
    path.write_bytes(pickle.dumps(calls))


def arrays_in(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple | list):
        return [array for part in value for array in arrays_in(part)]
    return [value.ravel()] if isinstance(value, np.ndarray) and value.size else []


def replay(path: Path) -> None:
    package = sys.modules["o3dsp_torch"] = ModuleType("o3dsp_torch")  # without its layers
    package.__path__ = [str(Path(__file__).parent.parent / "o3dsp_torch")]

    failed = False
    for (module, name), (arguments, expected) in pickle.loads(path.read_bytes()).items():
        before = np.concatenate([np.zeros(0), *arrays_in(arguments)])
        result = getattr(importlib.import_module(module), name)(*arguments)
        ours, theirs = (np.concatenate(arrays_in(x)) for x in ((result, *arguments), expected))
        before = np.pad(before, (len(theirs) - len(before), 0), constant_values=np.nan)
        written = ~np.isclose(theirs, before, 0, 0, equal_nan=True)
        # A choice between candidates that tie may go either way.
        share = np.isclose(ours, theirs, 1e-3, 1e-3 * np.nanmedian(abs(theirs[written])), True)[
            written
        ].mean()
        print(
            f"{platform.machine()} {module}.{name}: {share:.2%} of {written.sum():,} values agree", flush=True
        )
        failed |= not share > 0.99
    sys.exit(int(failed))


if __name__ == "__main__":
    {"record": record, "replay": replay}[sys.argv[1]](Path(sys.argv[2]))
