"""Text and numbers as people and programs save them."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree

from nlframe.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": "", "\x0c": ""}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
NUMBER = re.compile(
    r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[edq][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf|infinity)", re.I | re.A
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show: a byte-order mark, or UTF-16's alternating zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:64:2], start[1:64:2]
    if len(odd) >= 2 and (even.count(0) == 0) != (odd.count(0) == 0) and start[:64].count(0) > 0.8 * len(odd):
        return "utf-16-le" if odd.count(0) else "utf-16-be"
    return None


def read_text(path: Path) -> str:
    """A file's text, with plain newlines, spaces and minus signs. A byte that is not UTF-8 is Windows-1252."""
    raw = path.read_bytes()
    encoding = marked_encoding(raw[:64])
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is cut off or damaged at byte {error.start}. Save it again as UTF-8.") from None
        text = raw.decode(errors="surrogateescape").translate(_WINDOWS)
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check its extension, or export it as CSV.")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    return text


def to_float(token: str) -> float:
    """A token that matches `NUMBER`: with a decimal point or comma, and an exponent as C or Fortran writes it."""
    token = token.lower().replace(",", ".").replace("d", "e").replace("q", "e")
    return float(re.sub(r"(?<=\d)([+-]\d{3})$", r"e\1", token))


def write_xml(path: Path, root: ElementTree.Element) -> None:
    """Write an XML document; names in it are escaped."""
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
