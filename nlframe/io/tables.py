"""Tables of points: CSV, whitespace columns, and Peridigm's and PeriLab's text files."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlframe import checks
from nlframe.arrays import Array, FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io.text import NUMBER, read_text, to_float

_DELIMITERS = (";", "\t", ",", "|", None)
# A row that starts with a spreadsheet's error, such as #DIV/0!, is a damaged point and no comment.
_COMMENT = re.compile(r"(?!\s*#(?:N/A|NV|[A-Z][A-Z/0]+[!?]|#+[,;\t]))\s*(#|%|//|!)+")
_TRAILING_COMMENT = re.compile(r"\s+(#\s|//|!\s).*")
_QUOTED_FIELD = r'(?<![^,;|\s])"(?:[^"]|"")*+"(?=[,;|\s]|\Z)'
_RECORD = re.compile(rf"([ \t]*(?:#|%|//|!).*|(?:{_QUOTED_FIELD}|.)*+)\n?")
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")
_AXIS = re.compile(r"(?:(?:coord(?:inate)?s?|pos(?:ition)?)[ _.:-]?)?([xyz])(?:[ _-]?(?:coord(?:inate)?|pos))?")
_BOOLEANS = {"true": True, "false": False}
_MISSING = {"", "na", "n/a", "#n/a", "null"}
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


@dataclass(frozen=True)
class Table:
    """Coordinates (n, d), the other columns by name, and the line of the file that each point is on."""

    points: FloatArray
    columns: dict[str, Array]
    lines: IndexArray | None = None


def role_of(name: str) -> str | None:
    """ "x", "y", "z", "volume" or "block" if a column of this name has that meaning."""
    bare = _UNIT.sub("", name).strip().lower()
    if axis := _AXIS.fullmatch(bare):
        return axis[1]
    if paraview := re.fullmatch(r"points[:_]([012])", bare):
        return "xyz"[int(paraview[1])]
    if bare in ("volume", "volumes", "vol"):
        return "volume"
    return "block" if re.fullmatch(r"block[ _-]?(id)?", bare) else None


def protect(name: str) -> str:
    """A column name that a spreadsheet shows as text and does not run as a formula."""
    return "'" + name if name.startswith(_FORMULA_STARTS) else name


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line, delimiter = (line, delimiter) if delimiter else (line.strip().replace("\t", " "), " ")
        try:
            return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error:
            return [line]
    return line.split() if delimiter is None else [field.strip() for field in line.split(delimiter)]


def _names(line: str, delimiter: str | None) -> list[str]:
    line = line[comment.end() :] if (comment := _COMMENT.match(line)) else line
    names: list[str] = []
    for name in _split(re.sub(r"^\s*header\s*:", "", line, flags=re.I), delimiter):
        if delimiter is None and names and _UNIT.fullmatch(name):
            names[-1] += " " + name
        else:
            names.append(name[1:] if name.startswith("'") and name[1:].startswith(_FORMULA_STARTS) else name)
    while names and not names[-1]:
        names.pop()
    return names


def _numbers(line: str, delimiter: str | None) -> tuple[int, int]:
    """How many fields of a line are numbers, and how many are other text."""
    fields = [field for field in _split(line, delimiter) if field]
    numbers = sum(NUMBER.fullmatch(field) is not None for field in fields)
    return numbers, len(fields) - numbers


def _counts_rows(lines: list[tuple[int, str]], position: int) -> bool:
    """Whether this line is the number of points, as some programs put it above them."""
    line = lines[position][1].strip()
    left = len(lines) - position - 1
    wider = max(len(_split(lines[-1][1], delimiter)) for delimiter in _DELIMITERS) > 1
    return wider and line.isascii() and line.isdigit() and len(line) < 12 and left - 2 <= int(line) <= left


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines with their numbers. One goes on over a line break that lies within a quoted field."""
    if '"' not in text:
        yield from enumerate(text.split("\n"), 1)
        return
    number = 1
    for record in _RECORD.finditer(text):
        yield number, record[1]
        number += record[0].count("\n")


class _Reader:
    def __init__(self, path: Path, names: Sequence[str] | None) -> None:
        self.path = path
        lines = [(n, line) for n, line in _records(read_text(path)) if line.strip(' \t,;|"')]
        start = self._first_row(lines)
        self.delimiter = max(_DELIMITERS, key=lambda delimiter: self._fit(lines[start : start + 50], delimiter))
        header = self._header(lines[:start])
        repeated = header[1] if header else None
        body = [(n, line) for n, line in lines[start:] if not _COMMENT.match(line) and line != repeated]
        self.lines = np.array([n for n, _ in body])
        self.rows = [_split(_without_comment(line), self.delimiter) for _, line in body]
        width = max(k for k, field in enumerate(self.rows[0], 1) if field or k == 1)
        if names is not None:
            self.names = [str(name) for name in names]
        elif header:
            self.names = header[2]
        else:
            self._check_titles(lines[:start], width)
            self.names = self._default_names(width)
        for line, row in zip(self.lines, self.rows):
            if len(row) < len(self.names) or any(row[len(self.names) :]):
                raise self.error(
                    line,
                    f"has {len(row)} values where {len(self.names)} are expected ({checks.listing(self.names)}). "
                    "Complete or remove it; the file may be cut off, or use commas both as separator and as decimal "
                    "mark.",
                )
        self._check_decimal_marks()

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def _first_row(self, lines: list[tuple[int, str]]) -> int:
        """Rows start after the line that names x or, if there is none, at the first line that is mostly numbers."""
        named, likely = False, None
        for position, (_, line) in enumerate(lines):
            if _COMMENT.match(line):
                continue
            if any(self._names_axes(_names(line, delimiter)) for delimiter in _DELIMITERS):
                named, likely = True, None
                continue
            numbers, words = max(_numbers(_without_comment(line), delimiter) for delimiter in _DELIMITERS)
            if named and numbers:
                return position
            if likely is None and (numbers > words or numbers == words > 1) and not _counts_rows(lines, position):
                likely = position
            if likely is not None and (position > likely + 20 or numbers > 1 and not words):
                break
        if likely is None:
            raise InputError(
                f"{self.path} has no rows of numbers. Give a row per point, under a header such as 'x y z'."
            )
        return likely

    @staticmethod
    def _names_axes(names: list[str]) -> bool:
        return "x" in map(role_of, names) and not any(NUMBER.fullmatch(name) for name in names[:1])

    def _fit(self, lines: list[tuple[int, str]], delimiter: str | None) -> tuple[int, int]:
        counts = [_numbers(_without_comment(line), delimiter) for _, line in lines if not _COMMENT.match(line)]
        return sum(numbers for numbers, _ in counts), -sum(words for _, words in counts)

    def _header(self, lines: list[tuple[int, str]]) -> tuple[int, str, list[str]] | None:
        """The last line above the rows that names x. A comment counts only if it names nothing like prose."""
        for commented in (False, True):
            for n, line in reversed(lines):
                options = [names for d in (self.delimiter, *_DELIMITERS) if self._names_axes(names := _names(line, d))]
                if options and bool(_COMMENT.match(line)) == commented:
                    roles = [role_of(name) for name in options[0]]
                    if not commented or roles[0] or (sum(map(bool, roles)) > 1 and not options[0][0].endswith(":")):
                        return n, line, options[0]
        return None

    def _check_titles(self, lines: list[tuple[int, str]], width: int) -> None:
        """A skipped line with a field per column may be a header in other words, or a damaged row."""
        for n, line in lines[-1:]:
            if not _COMMENT.match(line) and len(_names(line, self.delimiter)) == width:
                raise self.error(
                    n,
                    f"{line.strip()[:80]!r} has a field for each column, but none is named x. Name the coordinates x, "
                    "y, z, or pass columns=['x', 'y', ...], or put # in front if it is a title.",
                )

    def _default_names(self, width: int) -> list[str]:
        if width <= 3:
            return list("xyz"[:width])
        if width == 5 and all(
            len(row) > 4 and re.fullmatch(r"\d+([.,]0*(e\+\d+)?)?", row[3], re.I) for row in self.rows
        ):
            return ["x", "y", "z", "block_id", "volume"]
        options = "x y z volume, or x y block_id volume" if width == 4 else "anything but Peridigm's x y z block volume"
        raise self.error(
            self.lines[0],
            f"{width} columns with no header are ambiguous: they may be {options}. Add a header line, or pass "
            "columns=[...].",
        )

    def _check_decimal_marks(self) -> None:
        commas = [(n, f) for n, row in zip(self.lines, self.rows) for f in row if "," in f and NUMBER.fullmatch(f)]
        if not commas:
            return
        points = ((n, f) for n, row in zip(self.lines, self.rows) for f in row if "." in f and NUMBER.fullmatch(f))
        line, field = commas[0]
        if other := next(points, None):
            raise self.error(
                line,
                f"{field!r} has a comma but {other[1]!r} on line {other[0]} a point. Use one decimal mark throughout.",
            )
        if self.delimiter != ";" and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", f) for _, f in commas):
            raise self.error(
                line, f"the comma in {field!r} may mark decimals or thousands. Write it with a point, or none."
            )

    def column(self, position: int) -> Array:
        name = self.names[position]
        fields = [row[position] for row in self.rows]
        role = role_of(name)
        joined = "".join(fields)
        if joined.isascii() and "_" not in joined:
            try:
                return np.array(fields, dtype=float)
            except ValueError:
                pass
        if role is None and all(field.lower() in _BOOLEANS for field in fields):
            return np.array([_BOOLEANS[field.lower()] for field in fields])
        numeric = [NUMBER.fullmatch(field) is not None for field in fields]
        if role in (None, "block") and sum(numeric) <= len(fields) // 2 and not numeric[0]:
            return np.array(fields)
        for line, field, is_number in zip(self.lines, fields, numeric):
            if not is_number and (role is not None or field.lower() not in _MISSING):
                raise self.error(line, f"{field!r} in column {name!r} is not a number. Correct or remove it.")
        return np.array([to_float(field) if is_number else np.nan for field, is_number in zip(fields, numeric)])


def _without_comment(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line) if "#" in line or "/" in line or "!" in line else line


def read_table(path: Path, names: Sequence[str] | None = None) -> Table:
    """Read a table of points. `names` gives the columns' names in place of the file's header."""
    reader = _Reader(path, names)
    labels = [role_of(name) or name for name in reader.names if name]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{path} has more than one column for {twice[0]!r}. Rename one, or pass columns=[...].")
    axes = {role: k for k, name in enumerate(reader.names) if (role := role_of(name)) in ("x", "y", "z")}
    if sorted(axes) != list("xyz"[: max(len(axes), 1)]):
        raise InputError(
            f"{path} has the columns {checks.listing(reader.names)}. Coordinates must be x, or x and y, or x, y and z; "
            "rename them, or pass columns=[...]."
        )
    units = {unit[1].strip().lower() for k in axes.values() if (unit := _UNIT.search(reader.names[k]))}
    if len(units) > 1:
        raise InputError(f"{path} gives its coordinates in different units ({checks.listing(sorted(units))}). Use one.")
    points = np.column_stack([reader.column(axes[axis]) for axis in sorted(axes)])
    columns = {name: reader.column(k) for k, name in enumerate(reader.names) if name and k not in axes.values()}
    return Table(points, columns, reader.lines)
