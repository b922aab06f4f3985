"""The numbers of a text table, as people and spreadsheets save it. pandas splits its cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import compress, dropwhile, islice
from pathlib import Path

import numpy as np

from ... import limits
from ...errors import InputError
from ..event_table import READABLE, meaning, names_photons
from . import text

_DELIMITERS = "\t;|, "
_HEAD, _BLOCK = 200, 2**19  # lines in which a table must start; cells that are read at once
_ERROR = r"#[#A-Z/.0]+[!?]?"  # of a spreadsheet, as #N/A or #DIV/0!
_MISSING = re.compile(rf"|-|(?i:na|n/a|-?nan|null|none)|{_ERROR}")
_COMMENT = re.compile(rf"\s*(?!{_ERROR}(?:[,;|\t]| +\d|$))(?:[#%]|```)")
_SPACING = re.compile(r"[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")  # between thousands
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?|inf)")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:[^\d\{mark}]\d*)?") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    return _SPACING.sub("", cell.strip().strip("'\"").strip()).replace("\u2212", "-")


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a wide table, tried with another's delimiter, is one outsized cell
        return []
    return list(dropwhile("".__eq__, map(_tidy, cells[::-1])))[::-1]


def _is_filled(line: str) -> bool:
    return bool(line.strip(' \t,;|"'))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def rises_evenly(values: np.ndarray) -> bool:
    """As the times of bins do."""
    return len(values) > 2 and np.ptp(steps := np.diff(values)) < 1e-2 * steps[0]


def _are_times(cells: list[str]) -> bool:
    return rises_evenly(np.array([float(".".join(re.split("[.,]", x)[-2:])) for x in cells]))


class Sheet:
    """Finds where a table starts, below any title.

    Attributes:
        names: of its columns, or their numbers if it has no header.
        numeric: the columns that hold numbers.
    """

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        self._path, self._mark = path, {"point": ".", "comma": ",", None: None}[decimal]
        head = list(islice((x for x in enumerate(text.lines(path), 1) if _is_filled(x[1])), _HEAD))
        if not self._under_photon_header(head):
            self._by_its_numbers(head)
        limits.within("the number of columns", len(self.names), limits.MAX_COLUMNS, "save it with NumPy")

    def _under_photon_header(self, head: list[tuple[int, str]]) -> bool:
        for (number, line), below in zip(head, [*head[1:], (0, "")], strict=False):
            for mark in _DELIMITERS if re.search("[a-z]", line, re.IGNORECASE) else "":
                if names_photons(names := _cells(line.lstrip("#% "), mark)) and len(names) < 64:
                    units = [] if re.search(r"\d", below[1]) else _cells(below[1], mark)
                    for k, unit in enumerate(units[: len(names)]):
                        names[k] += f" {unit}" * bool(meaning(f"{names[k]} {unit}")[0])
                    self._delimiter = mark
                    self._first = (below[0] if units else number) + 1
                    self._header = line
                    self.names, self.numeric = names, list(range(len(names)))
                    return True
        return False

    def _by_its_numbers(self, head: list[tuple[int, str]]) -> None:
        body = [line for _, line in head if re.search(r"\d", line) and not _COMMENT.match(line)]
        body = body[len(body) // 2 :][-9:]
        mark = next((x for x in _DELIMITERS if 2 * sum(x in line.strip() for line in body) > len(body)), " ")
        rows = [_cells(line, mark) for line in body]
        width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
        rows = [row for row in rows if len(row) == width]
        self.numeric = [k for k in range(width) if 2 * sum(_is_value(row[k]) for row in rows) >= len(rows)]
        self._delimiter, self._header, self.names = mark, "", [str(k) for k in range(width)]
        for number, line in head if self.numeric else ():
            is_comment = bool(_COMMENT.match(line))
            cells = _cells(line.lstrip("#% ") if is_comment else line, mark)
            values = [cells[k] for k in self.numeric if k < len(cells)]
            numbers = [x for x in values if _NUMBER.fullmatch(x)]
            # A header may give the bins' times. Other numbers beside a word are a damaged row.
            is_row = 2 * len(numbers) > len(values) and not _are_times(numbers)
            if is_comment or not (is_row or all(map(_is_value, values))):
                self._header, self.names = (
                    (line, cells) if len(cells) >= width else (self._header, self.names)
                )
            elif numbers and (len(cells) >= width or self._header):
                self._first = number
                return
        raise InputError(f"found no table of numbers in it; {READABLE}")

    @property
    def has_header(self) -> bool:
        return bool(self._header)

    def _decimal_mark(self, cells: np.ndarray, are_counts: bool) -> str | None:
        """None while no cell has a mark."""
        marked, plain = [], []
        for column in cells.T:
            numbers = [x for x in map(_tidy, dict.fromkeys(column)) if _NUMBER.fullmatch(x)]
            own = [x for x in numbers if "." in x or "," in x]
            marked += own
            plain += [abs(int(x)) for x in numbers if x.isdecimal() and (own or are_counts)]
        for cell in marked:
            mark = max(".,", key=cell.rfind)
            if not _GROUPED[mark].fullmatch(cell) or cell.count(mark) > 1:
                return _OTHER[mark] if cell.count(mark) > 1 else mark
        if not marked:
            return None
        # All are like 1.393. Fractions would be in every cell, and thousands marks in every large one.
        if are_counts and 0 < max(plain, default=0) < 1000:
            return _OTHER[mark]
        if mark == "." and (self._delimiter == "," or not (any(plain) or self._delimiter == ";")):
            return mark
        raise InputError(
            f"cannot tell whether {marked[0]} has a decimal mark or a thousands mark; "
            "set data.decimal=point or data.decimal=comma"
        )

    def _number(self, cell: str) -> float:
        cell, mark = _tidy(cell), self._mark or "."
        if _MISSING.fullmatch(cell):
            return np.nan
        if _OTHER[mark] in cell and not _GROUPED[_OTHER[mark]].fullmatch(cell):
            raise ValueError(cell)
        return float(cell.replace(_OTHER[mark], "").replace(mark, "."))

    def _split(self, numbers: np.ndarray, lines: Sequence[str]) -> np.ndarray:
        import pandas as pd  # it is slow to import, and only tables need it

        width, mark = len(self.names), self._delimiter
        most = max(line.count(mark) for line in lines) + 1 if mark != " " else width + 1
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=r"\s+" if mark == " " else mark,
            names=range(min(max(most, width), 2 * width + 64)),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        ).to_numpy()
        if len(cells) != len(lines):
            raise InputError(f"a quote is not closed after line {numbers[0]}; fix it")
        for row in np.flatnonzero((cells[:, width:] != "").any(1))[:1]:
            raise InputError(f"line {numbers[row]} has more than {width} values; fix or remove it")
        return cells

    def _values(self, cells: np.ndarray, numbers: np.ndarray, names: Sequence[str]) -> np.ndarray:
        try:
            if self._mark != ",":
                return cells.astype(float)
        except ValueError:
            pass
        known = dict.fromkeys(cells.flat, 0.0)
        for cell in known:
            try:
                known[cell] = self._number(cell)
            except ValueError:
                row, column = np.argwhere(cells == cell)[0]
                raise InputError(
                    f"line {numbers[row]} has {cell[:40]!r} under {names[column]!r}, which is not a number; "
                    "fix or remove it"
                ) from None
        return np.reshape([known[cell] for cell in cells.flat], cells.shape)

    def blocks(self, used: Sequence[int], are_counts: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some lines' numbers, and their values in the `used` columns, with NaN for what is missing."""
        rest, start = islice(text.lines(self._path), self._first - 1, None), self._first
        while lines := list(islice(rest, max(8, _BLOCK // len(self.names)))):
            kept = [
                x != self._header and (x[:1].isdigit() or (_is_filled(x) and not _COMMENT.match(x)))
                for x in lines
            ]
            numbers = start + np.flatnonzero(kept)
            start = start + len(lines)
            lines = list(compress(lines, kept))
            if not lines:
                continue
            cells = self._split(numbers, lines)[:, used]
            if self._mark is None and re.search("[.,]", "".join(cells.flat)):
                self._mark = self._decimal_mark(cells, are_counts)
            yield numbers, self._values(cells, numbers, [self.names[k] for k in used])

    def matrix(self, used: Sequence[int], are_counts: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """All of its `blocks` at once."""
        numbers, parts = [np.zeros(0, int)], [np.zeros((0, len(used)))]
        for lines, values in self.blocks(used, are_counts):
            numbers.append(lines)
            parts.append(values)
            limits.loadable("the table", (len(parts) - 1, *parts[1].shape), 16)
        return np.concatenate(numbers), np.concatenate(parts)
