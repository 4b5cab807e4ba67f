"""Text files that include one another, as Abaqus's and Nastran's do."""

import re
from collections.abc import Callable
from pathlib import Path

from nlframe.errors import InputError
from nlframe.io.text import read_text


def included_file(name: str, chain: tuple[Path, ...]) -> Path:
    """The file that the last of a `chain` of including files means by this name.

    It is sought from the job's folder, then from the including file's, and then by its bare name in any letter case,
    since decks are moved from other machines.
    """
    written = Path(name.replace("\\", "/"))
    folders = [chain[0].parent, chain[-1].parent]
    found = next((folder / written for folder in folders if (folder / written).is_file()), None)
    if found is None:
        neighbours = (file for folder in folders for file in sorted(folder.iterdir()))
        found = next((file for file in neighbours if file.name.lower() == written.name.lower()), None)
    if found is None or not found.is_file():
        raise InputError(f"{chain[0]} includes {name!r}, which does not exist. Put it beside {chain[-1].name}.")
    if any(found.samefile(file) for file in chain):
        raise InputError(f"{chain[0]}: {found.name} includes itself. Remove that line from {chain[-1].name}.")
    return found


def spliced_text(
    chain: tuple[Path, ...], clean: Callable[[str], str], include: re.Pattern[str], name_in: Callable[[str], str]
) -> str:
    """The `clean` text of the chain's last file, with the file that each match of `include` names in its place."""

    def contents(match: re.Match[str]) -> str:
        file = included_file(name_in(match[0]), chain)
        return spliced_text((*chain, file), clean, include, name_in).rstrip("\n")

    return include.sub(contents, clean(read_text(chain[-1])))
