"""The syntax of an Abaqus input file: keywords, their parameters, and the numbers under them."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlframe.arrays import FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io import includes
from nlframe.io.text import NUMBER, to_float

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.M)
# A keyword line that ends in a comma goes on, unless what follows is plainly data.
_CONTINUED = r"(?:(?<=,)[ \t]*\n(?=[ \t]*(?:[a-z][^\n]*=|generate|internal|unsorted))|[^\n])*"
_KEYWORD = re.compile(r"^[ \t]*\*" + _CONTINUED, re.M | re.I)
_INCLUDE = re.compile(r"^[ \t]*\*[ \t]*include\b" + _CONTINUED, re.M | re.I)
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_NOT_A_LABEL = re.compile(r"[^0-9, \t\n]|[0-9]{18}")
_WITH_INPUT = ("node", "element")


@dataclass(frozen=True)
class Keyword:
    """A keyword's `name` and the names of its `parameters`, in lower case with no spaces, and its `data` lines."""

    path: Path
    line: str
    name: str
    parameters: dict[str, str]
    data: str

    def error(self, message: str) -> InputError:
        """An error that says where in the file it is."""
        return InputError(f"{self.path}, under {self.line[:80]!r}: {message}")

    def needed(self, parameter: str) -> str:
        """The value of a parameter that must be there."""
        if not self.parameters.get(parameter):
            raise self.error(f"the parameter {parameter}= is missing. Add it.")
        return self.parameters[parameter]

    def rows(self) -> list[list[str]]:
        """The data lines' fields, of which empty ones are left out."""
        return [fields for line in self.data.split("\n") if (fields := _fields(line))]

    def numbers(self, width: int) -> FloatArray:
        """The first `width` numbers of each data line. Those left out or blank are 0."""
        if not self.data.strip():
            return np.zeros((0, width))
        try:
            table = np.loadtxt(io.StringIO(self.data), delimiter=",", comments=None, ndmin=2)
        except ValueError:  # Lines of unequal length, or Fortran's exponents.
            table = np.array([self._numbers_in(line, width) for line in self.data.split("\n") if line.strip()])
        return np.pad(table[:, :width], ((0, 0), (0, max(width - table.shape[1], 0))))

    def _numbers_in(self, line: str, width: int) -> list[float]:
        fields = [field.strip() or "0" for field in line.split(",")[:width]]
        for field in fields:
            if not NUMBER.fullmatch(field):
                advice = "Put the parameters' values in." if field.startswith("<") else "Correct it."
                raise self.error(f"{field!r} in the line {line.strip()[:80]!r} is not a number. {advice}")
        return [*map(to_float, fields), *[0.0] * (width - len(fields))]

    @property
    def is_numeric(self) -> bool:
        """Whether the data are all labels, with no names among them."""
        return _NOT_A_LABEL.search(self.data) is None

    def labels(self) -> tuple[IndexArray, IndexArray]:
        """All labels of the data, and how many of them come before each line's end."""
        if (odd := _NOT_A_LABEL.search(self.data)) is not None:
            line = self.data[self.data.rfind("\n", 0, odd.start()) + 1 :].partition("\n")[0]
            raise self.error(f"the line {line.strip()[:80]!r} should hold whole numbers only. Correct it.")
        marked = np.fromstring(self.data.replace(",", " ").replace("\n", " -1 ") + " -1", dtype=np.int64, sep=" ")
        ends = np.flatnonzero(marked < 0)
        return marked[marked >= 0], ends - np.arange(len(ends))


def _fields(line: str) -> list[str]:
    return [field.replace('"', "").strip() for field in _FIELD.findall(line) if field.strip()]


def _squeezed(word: str) -> str:
    return "".join(word.split()).lower()


def _parse(line: str) -> tuple[str, dict[str, str]]:
    name, *others = _fields(line.replace("\n", "").strip()) or [""]
    pairs = (field.partition("=") for field in others)
    return _squeezed(name).removeprefix("*"), {_squeezed(key): value.strip() for key, _, value in pairs}


def _text_of(chain: tuple[Path, ...]) -> str:
    return includes.spliced_text(
        chain, lambda text: _COMMENT.sub("", text), _INCLUDE, lambda line: _parse(line)[1].get("input", "")
    )


def keywords(path: Path) -> Iterator[Keyword]:
    """The keywords of a file and of those that it includes, in order."""
    text = _text_of((path,))
    matches = list(_KEYWORD.finditer(text))
    for match, end in zip(matches, [*(later.start() for later in matches[1:]), len(text)]):
        name, parameters = _parse(match[0])
        data = text[match.end() : end]
        if name in _WITH_INPUT and "input" in parameters:
            data = _text_of((path, includes.included_file(parameters["input"], (path,))))
        yield Keyword(path, " ".join(match[0].split()), name, parameters, data)
