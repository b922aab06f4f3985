"""A TMF8820, 8821 or 8828 behind ams's Arduino driver, read as it measures."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...filters import checks
from ..logs import Log
from ..options import ReadOptions
from ..profiles import zones
from ..profiles.applying import chosen_profile
from ..profiles.profile import load_profile
from ..profiles.setup import Setup
from ..readers.ams_arduino import UNCLEAR, Parser, Pattern, Result, log_of, pattern_of
from .serial_port import Connection, Pipe, Port, Unplugged, is_port, lines_of
from .stream import Stream

# The driver's keys: load the firmware of a TMF8828 or else of a TMF8821, print histograms, and measure.
_START_8X8, _START, _DISABLE = "ezm", "Ezm", "d"
_GREETING = "UART commands"  # what it prints once it has booted
_BOOT_SECONDS = 3.0  # opening the port resets most boards
_PATIENCE_SECONDS = 15.0  # for a whole result
_PAUSE_SECONDS = 4.0  # after which one capture must do to start with
_RETRY_SECONDS = 0.5
_FIRST_CAPTURES = 2  # which tell the mode, the pulse and the rate
_MOST_UNCLEAR, _MOST_BARE = 24, 12  # results that make no image; results with no histograms


def reads_lines(path: object, options: ReadOptions) -> bool:
    """Whether live input is the driver's lines, and not raw frames."""
    profile = chosen_profile(options)
    if options.raw is not None or (profile is not None and profile.raw):
        return False
    return is_port(path) or options.format == "ams_arduino" or bool(profile and profile.channels)


class ArduinoStream(Stream):
    """Waits for the first captures, which describe the sensor, and then iterates over all of them.

    Args:
        path: a serial port, a pipe, or "-" for standard input.
        send: keys that start the driver. By default they are sent if it greets, and "" sends nothing.
        when_lost: if given, an unplugged port is reported to it and waited for, and old captures are skipped.
    """

    layout, in_histograms = "live lines of ams's Arduino driver", True

    def __init__(
        self,
        path: str,
        baud: int = 115200,
        send: str | None = None,
        when_lost: Callable[[str], None] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._path, self._baud, self._when_lost = path, checks.count("data.baud", baud), when_lost
        self._send, self._options = send, ReadOptions(**options)
        self._parser, self._given = Parser(self._options.channel), chosen_profile(self._options)
        self._failure: Unplugged | None = None
        self._arriving = self._results(self._connect())
        try:
            self._held, self._pattern = self._first_results()
            self._describe(log_of(list(self._pattern.captures(self._held))))
        except BaseException:
            self._arriving.close()
            raise

    def _connect(self) -> Connection:
        return Port(self._path, self._baud) if is_port(self._path) else Pipe(self._path)

    def _keys(self) -> list[str]:
        """To start with, and to try if those fail. Only a TMF8828 takes the firmware for 8x8 zones."""
        if self._send is not None:
            return [self._send] * bool(self._send)
        if self._given is None:
            return [_START_8X8, _DISABLE + _START]
        return [_START_8X8 if 64 in zones.zone_counts(self._given, self._options.zone_map) else _START]

    def _results(self, connection: Connection) -> Generator[Result | None, None, None]:
        """With None now and then while there is none."""
        opened, has_greeted, keys = time.monotonic(), False, self._keys()
        with closing(connection):
            for line in lines_of(connection):
                is_late = time.monotonic() > opened + _BOOT_SECONDS
                if "#Raw" in line or "#Obj" in line:
                    keys = []  # it is measuring
                elif keys and (
                    is_late or "#Err" in line
                    if has_greeted
                    else _GREETING in line or (is_late and self._send)
                ):
                    connection.write(keys.pop(0))
                    opened, has_greeted = time.monotonic() + _BOOT_SECONDS, True
                yield from self._parser.feed(line)
                yield None
        yield from self._parser.flush()

    def _pattern_of(self, results: list[Result], captures: int) -> Pattern | None:
        """How the results make captures, if they make so many."""
        pattern = pattern_of(results, self._options) if results else None
        return pattern if pattern and len(list(pattern.captures(results))) >= captures else None

    def _until_unplugged(self) -> Iterator[Result | None]:
        """What came before that is still worth having, so the error waits."""
        try:
            for result in self._arriving:  # noqa: UP028 - `yield from` would close the port with this
                yield result
        except Unplugged as error:
            self._failure = error

    def _first_results(self) -> tuple[list[Result], Pattern]:
        held, heard = list[Result](), time.monotonic()
        for result in self._until_unplugged():
            if result is not None:
                held, heard = [*held, result], time.monotonic()
                # The first may have lost a sub-capture, since the port was opened in the middle of it.
                if len(held) > _FIRST_CAPTURES and (pattern := self._pattern_of(held, _FIRST_CAPTURES)):
                    return held, pattern
            silence = time.monotonic() - heard
            has_paused = silence > _PAUSE_SECONDS and self._pattern_of(held, 1)
            is_hopeless = len(held) > _MOST_UNCLEAR or (not held and self._parser.bare_results > _MOST_BARE)
            if has_paused or is_hopeless or silence > _PATIENCE_SECONDS:
                break
        if pattern := self._pattern_of(held, 1):
            return held, pattern
        if self._failure is not None:
            raise self._failure
        if held:
            raise InputError(f"{self._path}: {UNCLEAR}")
        remedy = f" (data.baud={self._baud}; data.send={_START} presses those keys)" * is_port(self._path)
        raise InputError(f"{self._path}: {self._parser.why_nothing()}{remedy}")

    def _describe(self, log: Log) -> None:
        options = self._options
        self._profile = self._given or load_profile(log.sensor or "tmf8820")
        log = zones.only_zones(log, self._profile, options.zone_map)
        self._used = log.used
        setup = Setup(self._profile, (1, log.channels.shape[1]), options, self.notes, log)
        self.frame_rate = log.frame_rate
        self._begin(options, setup, (0, log.shape[-1] - 1))
        self.notes += options.unheeded({"channel", "mode", "zone_map"})
        if self._given is None and options.profile is not None:
            self.notes.append("warning: sensor.profile=none does not apply to live lines, and is ignored")

    def _for_ever(self) -> Iterator[Result | None]:
        yield from self._held if self._when_lost is None else ()
        while True:
            yield from self._until_unplugged()
            if (failure := self._failure) is None:
                return
            if self._when_lost is None:
                raise failure
            self._when_lost(f"{failure}; waiting for it")
            self._failure = None
            self._parser.forget()
            connection = None
            while connection is None:
                time.sleep(_RETRY_SECONDS)
                with suppress(InputError):
                    connection = Port(self._path, self._baud)
            self._arriving = self._results(connection)

    def __iter__(self) -> Iterator[Tensor]:
        assert self.setup is not None
        stated = None
        try:
            for capture in self._pattern.captures(x for x in self._for_ever() if x is not None):
                if capture[0].spad_map not in (None, stated := stated or capture[0].spad_map):
                    raise InputError("the sensor's zone map was changed; start again")
                log = zones.only_zones(log_of([capture]), self._profile, self._options.zone_map, self._used)
                self.setup.check_mode(log)
                yield torch.from_numpy(self._histogram(log.channels[0], log)[None])
        finally:
            self._arriving.close()
            self.notes += self._parser.remarks()
