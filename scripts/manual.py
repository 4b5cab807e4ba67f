"""Build the manual as a site: `python -m scripts.manual [folder]`. Any warning is an error.

The pages keep the places that they have in the repository, so that their links work in both.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from scripts import reference
from scripts.doctables import DOCS

ROOT = DOCS.parent


def _toctree(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def _gather(source: Path) -> None:
    """The README is the front page, and its table of pages gives their order."""
    shutil.copytree(DOCS, source / "docs")
    for name in ("CONTRIBUTING.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (source / "reference").mkdir()
    for section in reference.SECTIONS:
        (source / "reference" / f"{section.lower()}.rst").write_text(reference.page(section), encoding="utf-8")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    manual = re.findall(r"\]\(([\w/]+)\.md\)", readme[readme.index("## Manual") :])
    sections = [f"reference/{section.lower()}" for section in reference.SECTIONS]
    front = readme + _toctree("Manual", manual) + _toctree("API reference", sections)
    (source / "index.md").write_text(front, encoding="utf-8")


def build(target: Path) -> int:
    """Returns Sphinx's exit status."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "source"
        _gather(source)
        options = ["-q", "-W", "--keep-going", "-c", str(DOCS), "-d", str(Path(folder) / "doctrees")]
        return build_main([*options, str(source), str(target)])


if __name__ == "__main__":
    site = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "build" / "manual"
    status = build(site)
    if status == 0:
        print(f"The manual is at {site / 'index.html'}")
    sys.exit(status)
