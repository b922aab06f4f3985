"""How a run ends early and keeps its maps: on a signal, or when its source fails."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError
from ..robot.streaming import Map, MapStream


@contextmanager
def stop_on_interrupt(stream: MapStream) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM ends the stream in good order; a second one is not caught."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.getsignal(number) for number in numbers}

    def handle(number: int, _: Any) -> None:
        caught.append(number)
        signal.signal(number, earlier[signal.Signals(number)])
        stream.stop()

    for number in numbers:
        signal.signal(number, handle)
    try:
        yield caught
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def until_failure(stream: MapStream, failures: list[Exception]) -> Iterator[Map]:
    """The stream's maps. If its source fails after the first, what was filtered is still worth keeping."""
    try:
        yield from stream
    except (InputError, OSError) as error:
        if not stream.filtered:
            raise
        failures.append(error)
