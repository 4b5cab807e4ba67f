"""Versioned .npz archives of plain arrays, with no pickle."""

import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from nlframe.arrays import Array
from nlframe.errors import InputError

RESERVED = ("format", "version")


def write_archive(path: Path, kind: str, version: int, arrays: Mapping[str, object]) -> None:
    """Write the arrays, with `format` = "nlframe <kind>" and `version` beside them."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, value in {"format": f"nlframe {kind}", "version": version, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, Array]:
    """The named arrays of any .npz file, or all. Each is held against its checksum."""
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            for name in [member.removesuffix(".npy") for member in archive.namelist()] if names is None else names:
                with archive.open(f"{name}.npy") as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # The checksum is tested at the end of the member.
            return arrays
    except Exception as error:
        raise InputError(f"{path} is damaged, or no .npz archive of plain arrays ({error}). Write it again.") from None


def check_version(path: Path, found: object, version: int) -> None:
    """Refuse what a later release wrote."""
    if not isinstance(found, int) or not 1 <= found <= version:
        raise InputError(f"{path} has format version {found}; this nlframe reads up to {version}. Upgrade nlframe.")


def read_archive(path: Path, kind: str, version: int, names: Iterable[str] | None = None) -> dict[str, Array]:
    """The arrays of an archive of this kind, of this version or an earlier one."""
    arrays = read_arrays(path, None if names is None else (*RESERVED, *names))
    if str(arrays.get("format")) != f"nlframe {kind}":
        raise InputError(f"{path} is not an nlframe {kind}. Check the path.")
    check_version(path, np.asarray(arrays.get("version")).tolist(), version)
    return arrays
