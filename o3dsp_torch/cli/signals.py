"""Ctrl-C and SIGTERM end a verb in good order, and never pass for success."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

noted: list[int] = []  # signals that were let pass so that a job could finish; a sweep starts no other


class Stopped(BaseException):
    """Not a `KeyboardInterrupt`, which Lightning turns into a silent exit."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(number, advice)
        self.status, self._number, self._advice = 128 + number, number, advice

    def __str__(self) -> str:
        cause = "interrupted" if self._number == signal.SIGINT else "stopped by SIGTERM"
        return f"{cause}; {self._advice}" if self._advice else cause


@contextmanager
def on_signal(act: Callable[[int], None]) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda caught, _: act(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def stoppable(advice: str = "") -> Iterator[None]:
    """A signal raises `Stopped`, which stands for whatever else breaks as the work is torn down."""
    stops: list[Stopped] = []

    def stop(number: int) -> None:
        stops.append(Stopped(number, advice))
        raise stops[-1]

    try:
        with on_signal(stop):
            yield
    except Exception as error:
        if stops:
            raise stops[0] from error
        raise
