"""The docs' code blocks, and their measured tables, which stand between `<!-- table: name -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
IMAGES = DOCS / "images"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def fill(page: str, tables: Mapping[str, str]) -> None:
    """Replace the named tables of a page under docs/."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, table in tables.items():
        found = re.search(rf"<!-- table: {re.escape(name)} -->\n(.*?)<!-- end -->", text, re.S)
        if found is None:
            raise LookupError(f"docs/{page} has no place for the table {name!r}")
        text = text[: found.start(1)] + table + "\n" + text[found.end(1) :]
    (DOCS / page).write_text(text, encoding="utf-8")


def code_blocks(page: Path, language: str) -> list[str]:
    """A page's fenced blocks of one language."""
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)
