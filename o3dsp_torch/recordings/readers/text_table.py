"""CSV and TSV tables, as people and spreadsheets save them."""

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from ... import limits
from ...errors import InputError
from ..columns import joined
from ..event_table import Table, meaning, names_photons
from ..options import ReadOptions

_DELIMITERS = ("\t", ";", "|", ",", " ")
_BLOCK = 2**21  # characters
_PREAMBLE = 200  # lines in which the table must start
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_SPACES = r"[ \u00a0\u202f\u2009'\u2019]"
_NUMBER = re.compile(rf"[-+\u2212]?[.,]?\d(?:[\d.,]|{_SPACES})*(?:[eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:[^\d\{mark}]\d*)?") for mark in ".,"}


def _blocks(path: Path) -> Iterator[list[str]]:
    """The file's lines, a few megabytes at a time."""
    size = path.stat().st_size
    limits.within("the size of the table in bytes", size, limits.MAX_BYTES // 8, "save it as a NumPy table")
    with path.open("rb") as binary:
        start = binary.read(200)
    marks = (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    )
    encoding = next((name for mark, name in marks if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    # Only digits and plain column names matter, so a legacy code page in a title does no harm.
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(_BLOCK) + (tail := file.readline(_BLOCK)):
            text = (
                text.replace("\ufeff", "")
                if tail.endswith("\n")
                else text.replace("\ufeff", "").rstrip("\x1a\0")
            )
            if "\0" in text or len(tail) == _BLOCK:
                raise InputError(
                    "it is not lines of text; check the path, or set data.raw for a raw camera dump"
                )
            yield text.removesuffix("\n").split("\n")


def _split(line: str, delimiter: str) -> list[str]:
    cells = (
        line.split()
        if delimiter == " "
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    cells = [cell.strip().strip("'\"").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_start(
    lines: list[str], options: ReadOptions, needs_header: bool = True
) -> tuple[int, str, list[str]]:
    """The first line of photons, the delimiter, and the columns' names (numbers if there is no header)."""
    header: dict[str, list[str]] = {}
    for number, line in enumerate(lines[:_PREAMBLE]):
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("#% "), delimiter)
            if len(cells) >= 3 and names_photons(cells):
                below = _split("".join(lines[number + 1 : number + 2]), delimiter)
                has_units = any(below) and not any(character.isdigit() for character in "".join(below))
                if has_units:
                    units = below + [""] * len(cells)
                    cells = [
                        f"{name} {unit}" if meaning(f"{name} {unit}")[0] else name
                        for name, unit in zip(cells, units, strict=False)
                    ]
                return number + 1 + has_units, delimiter, cells
            if needs_header:
                continue
            numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if (
                len(cells) >= 3
                and numeric >= max(3, len(options.columns or ()) - 1)
                and not line.startswith(("#", "%"))
            ):
                named = header.get(delimiter, [])
                return (
                    number,
                    delimiter,
                    named if len(named) == len(cells) else [str(k) for k in range(len(cells))],
                )
            if cells:
                header[delimiter] = cells
    if needs_header:  # only now may a line of numbers be the start, and not a preamble
        return _find_start(lines, options, needs_header=False)
    raise InputError(
        "found no table of photons; it needs the columns frame (or timestamp), row, column and time"
    )


def _decimal_mark(columns: list[list[str]], delimiter: str, given: str | None) -> str:
    if given:
        return "." if given == "point" else ","
    doubtful = None
    for cell in (cell for column in columns for cell in column if "." in cell or "," in cell):
        last = max(".,", key=cell.rfind)
        if not _GROUPED[last].fullmatch(cell):
            return last
        if cell.count(last) > 1:
            return ".,".replace(last, "")
        if last == "," or delimiter == ";":
            doubtful = doubtful or cell
    if doubtful:
        raise InputError(
            f"cannot tell whether {doubtful} has a decimal mark or a thousands mark; "
            "set data.decimal=point or data.decimal=comma"
        )
    return "."


def _number(cell: str, decimal: str) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    cell, thousands = (
        re.sub(_SPACES + r"(?=\d{3}(?!\d))", "", cell).replace("\u2212", "-"),
        ".,".replace(decimal, ""),
    )
    if "_" in cell or (thousands in cell and not _GROUPED[thousands].fullmatch(cell)):
        raise ValueError(cell)
    return float(cell.replace(thousands, "").replace(decimal, "."))


def _parse_with_care(
    lines: list[str], start: int, delimiter: str, names: list[str], used: list[int], decimal: str | None
) -> tuple[list[np.ndarray], str | None]:
    """The `used` columns of lines that follow `start` others, and the decimal mark if they settle it."""
    rows, numbers = [], []
    for number, line in enumerate(lines, start + 1):
        cells = _split(line, delimiter)
        if not cells or line.lstrip().startswith(("#", "%")) or cells == names:
            continue
        if len(cells) > len(names) or (len(cells) <= max(used) and line.count(delimiter) < max(used)):
            raise InputError(
                f"line {number} has {len(cells)} values for {len(names)} columns: {line[:60]!r}; "
                "fix or remove it"
            )
        rows.append(cells + [""] * (len(names) - len(cells)))
        numbers.append(number)
    columns = [[row[k] for row in rows] for k in used]
    mark, parsed = _decimal_mark(columns, delimiter, decimal), np.empty((len(used), len(rows)))
    for k, column in enumerate(columns):
        for i, cell in enumerate(column):
            try:
                parsed[k, i] = _number(cell, mark)
            except ValueError:
                raise InputError(
                    f"line {numbers[i]} has {cell[:40]!r} under {names[used[k]]!r}, which is not a number; "
                    "fix or remove it"
                ) from None
    settled = any("." in cell or "," in cell for column in columns for cell in column)
    return list(parsed), ("point" if mark == "." else "comma") if settled else decimal


def read(path: Path, options: ReadOptions) -> Table:
    blocks = _blocks(path)
    head = next(blocks, [])
    start, delimiter, names = _find_start(head, options)
    labels = names if options.columns is None or len(options.columns) != len(names) else options.columns
    used = [k for k, label in enumerate(labels) if meaning(str(label))[0] or str(label) == str(k)] or list(
        range(len(names))
    )

    def parsed() -> Iterator[list[np.ndarray]]:
        before, decimal = start, options.decimal
        for lines in chain([head[start:]], blocks):
            try:
                if (
                    decimal == "comma"
                    or (delimiter == ";" and "." in "".join(lines))
                    or not any(map(str.strip, lines))
                ):
                    raise ValueError
                split = None if delimiter == " " else delimiter
                plain = np.loadtxt(lines, delimiter=split, quotechar='"', ndmin=2, comments=None)
                if plain.shape[1] != len(names):
                    raise ValueError
                some = list(plain.T[used])
            except ValueError:
                some, decimal = _parse_with_care(lines, before, delimiter, names, used, decimal)
            before += len(lines)
            yield some

    columns = joined(parsed())
    unique = [name if name and name not in names[:k] else f"{name} #{k + 1}" for k, name in enumerate(names)]
    values = dict(zip(used, columns, strict=True))
    return Table((name, values.get(k, np.zeros(0))) for k, name in enumerate(unique))


def read_numbers(path: Path) -> np.ndarray:
    """A grid or a column of numbers, such as a mask or a response, below any title."""
    lines = [line for line in chain.from_iterable(_blocks(path)) if line.strip(" \t,;")]
    while lines and re.search(r"[^\W\deE]", lines[0]):
        lines.pop(0)
    delimiter = next((mark for mark in _DELIMITERS if lines and mark in lines[0].strip()), " ")
    rows = [_split(line, delimiter) for line in lines]
    if len({len(row) for row in rows}) != 1:
        raise InputError("it must hold rows of numbers of one length; fix it, or save it as .npy")
    mark = _decimal_mark(rows, delimiter, None)
    return np.array([[_number(cell, mark) for cell in row] for row in rows])
