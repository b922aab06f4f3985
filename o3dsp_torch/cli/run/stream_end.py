"""How a run ends early and keeps its maps: on a signal, or when its source fails."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError
from ...robot.streaming import Map, MapStream
from .. import signals


@contextmanager
def stop_on_interrupt(stream: MapStream) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM ends the stream in good order; a second one ends the run at once."""
    caught: list[int] = []

    def handle(number: int) -> None:
        if caught:
            raise signals.Stopped(number)
        caught.append(number)
        signals.noted.append(number)
        stream.stop()

    with signals.on_signal(handle):
        yield caught


def until_failure(stream: MapStream, failures: list[Exception]) -> Iterator[Map]:
    """The stream's maps. If its source fails after the first, what was filtered is still worth keeping."""
    try:
        yield from stream
    except (InputError, OSError) as error:
        if not stream.filtered:
            raise
        failures.append(error)
