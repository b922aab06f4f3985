"""Lines of text from a serial port, a pipe or standard input, as they arrive."""

import errno
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import serial

from ...errors import InputError

_POLL_SECONDS = 0.2
_LONGEST = 2**14  # bytes of a line; noise may never end one


def is_port(path: object) -> bool:
    name = str(path)
    is_named_so = re.fullmatch(r"(\\\\\.\\)?COM\d+|/dev/(tty|cu\.|serial/).*", name, re.IGNORECASE)
    return bool(is_named_so) or Path(name).is_char_device()


class Unplugged(InputError):
    """A port that was open has gone."""


class Connection(Protocol):
    def read(self) -> bytes | None:
        """What has arrived, which may be nothing; None at the end."""

    def write(self, keys: str) -> None: ...

    def close(self) -> None: ...


class Port:
    def __init__(self, path: str, baud: int) -> None:
        try:
            self._port = serial.Serial(path, baud, timeout=_POLL_SECONDS, write_timeout=1, exclusive=True)
        except (OSError, ValueError) as error:
            code = getattr(error, "errno", None)
            remedy = {
                errno.ENOENT: "plug the board in, and check data.path",
                errno.EACCES: "add yourself to the group that owns it, as dialout",
                errno.EBUSY: "close the program that has it open",
                errno.EAGAIN: "close the program that has it open",
            }.get(code or 0, "check data.path and data.baud, and that no other program has it open")
            reason = os.strerror(code) if code else error
            raise InputError(f"cannot open the serial port {path} ({reason}); {remedy}") from error

    def _gone(self) -> Unplugged:
        return Unplugged(f"the serial port {self._port.port} has gone; check its cable")

    def read(self) -> bytes:
        try:
            # No more than is waiting, since a read that fails loses what it had gathered.
            return bytes(self._port.read(max(1, self._port.in_waiting)))
        except OSError as error:
            raise self._gone() from error

    def write(self, keys: str) -> None:
        try:
            self._port.write(keys.encode())
        except OSError as error:
            raise self._gone() from error

    def close(self) -> None:
        self._port.close()


class Pipe:
    def __init__(self, path: str) -> None:
        if path != "-" and not Path(path).exists():
            raise InputError(f"{path}: no such serial port or pipe; plug the board in, and check data.path")
        source = os.dup(sys.stdin.buffer.fileno()) if path == "-" else path
        self._file = open(source, "rb", buffering=0)  # noqa: PTH123, SIM115 - it may be a descriptor

    def read(self) -> bytes | None:
        return self._file.read(2**16) or None

    def write(self, keys: str) -> None:
        """Nothing listens at its other end."""

    def close(self) -> None:
        self._file.close()


def lines_of(connection: Connection) -> Iterator[str]:
    """Whole lines. An empty one comes at least with each read, so that the caller can watch the clock."""
    pending = b""
    while (data := connection.read()) is not None:
        *lines, pending = re.split(b"[\r\n]", pending + data)
        pending = pending[-_LONGEST:]
        yield from (line.decode("ascii", "replace") for line in lines or [b""])
    yield pending.decode("ascii", "replace")
