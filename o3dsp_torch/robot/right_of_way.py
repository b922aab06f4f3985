"""Lets one thread's urgent work go ahead of another's torch operators."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.overrides import TorchFunctionMode


class RightOfWay(TorchFunctionMode):
    """Within it, a thread waits before each operator while another is `taken`.

    Two threads of small operators would hand Python's lock to and fro, and a lower priority makes that worse.
    """

    def __init__(self) -> None:
        super().__init__()
        self._free = threading.Event()
        self._free.set()

    @contextmanager
    def taken(self) -> Iterator[None]:
        self._free.clear()
        try:
            yield
        finally:
            self._free.set()

    def __torch_function__(self, func: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._free.is_set():
            self._free.wait()
        return func(*args, **(kwargs or {}))
