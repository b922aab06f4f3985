"""Lines of text, whatever their encoding and their ends."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ... import limits
from ...errors import InputError


def decoded(file: Any) -> io.TextIOWrapper:
    """From a buffered binary file. A board that resets may put zeros before a log."""
    return io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4].lstrip(b"\0")), "replace")


def beginning(start: bytes) -> str:
    return bare(decoded(io.BufferedReader(io.BytesIO(start))).read())


def lines(path: Path) -> Iterator[str]:
    limits.within("its size in bytes", path.stat().st_size, limits.MAX_TEXT_BYTES, "split it, or use NumPy")
    with decoded(path.open("rb")) as file:
        while line := file.readline(limits.MAX_LINE):
            if len(line) == limits.MAX_LINE:
                raise InputError(
                    f"a line is beyond the limit of {limits.MAX_LINE:,} characters; save it as a NumPy "
                    "array, or set data.raw if it is a raw camera dump"
                )
            yield line.strip("\ufeff\x1a\0\n")


def bare(text: str) -> str:
    """A log's line with plain commas, however a spreadsheet or a sketch has separated its cells."""
    return re.sub("[,;\t] *", ",", text.replace('"', ""))
