"""How kernels are compiled: quickly, with a word to the user, and cached where damage cannot hurt."""

import gc
import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler

_FILES = Path(__file__).parent.rglob("*.py")
_SOURCES = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(_FILES))).hexdigest()[:8]
_PARTS = {
    "o3dsp.step": "O3DSP's update",
    "o3dsp.backward": "O3DSP's gradient",
    "pyramid.cfar": "the pyramid",
    "pyramid.counting": "the pyramid",
    "pyramid.experts": "the pyramid",
    "histogram": "the pooled histogram",
}


@cache
def _announce(part: str) -> None:
    logging.getLogger("o3dsp_torch").warning("Compiling %s for this processor; later runs reuse it", part)


class _SealedFiles(caching.IndexDataCacheFile):
    """Machine code with one wrong byte would crash the process, so each file ends with its digest."""

    def _dump(self, content: Any) -> bytes:
        data = super()._dump(content)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        return super()._load_data(name) if hashlib.sha256(data[:-32]).digest() == data[-32:] else None


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _SealedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged index can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, data)


class _Announced(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if part := _PARTS.get(function.__module__.partition(".kernels.")[2]):
            _announce(part)
        collecting = gc.isenabled()
        gc.disable()  # numba makes millions of small objects, and each collection walks all of torch's too
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _LinkedOnly(codegen.JITCodeLibrary):
    """Holds a helper's code for its callers. Optimising and assembling it alone would be thrown away."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Inlining(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _LinkedOnly(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # numba files a function under its entry point, which must be a built-in of its own.
        result = super().compile_extra(function)._replace(entry_point=object().__sizeof__)
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, cached on disk where there is somewhere to write."""
    # The cache watches a function's own file only. Its name makes it see a change in any kernel file.
    function.__qualname__ += f"_{_SOURCES}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(pipeline_class=_Announced, **options)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its caller. It may index arrays but not allocate them."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # Python never calls it
    return numba.njit(pipeline_class=_Inlining, **options)(function)


def is_cached(compiled: Any) -> bool:
    """Whether a `kernel` will load, and not compile."""
    with suppress(Exception):  # it has nowhere to write, or its index is damaged
        return bool(compiled.signatures or compiled._cache._cache_file._load_index())
    return False


def try_out() -> None:
    """Raises where numba is there but cannot make code that runs."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    _probe(1)


@kernel
def _probe(number: int) -> int:
    return number + 1
