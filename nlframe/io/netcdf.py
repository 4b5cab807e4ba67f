"""The arrays of a netCDF file. SciPy reads version 3 and h5py version 4, so neither needs the netCDF library."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nlframe.arrays import Array
from nlframe.errors import InputError


class NetCDF:
    """A file's variables, each read when it is asked for, and the lengths of its `dimensions`."""

    def __init__(self, variables: Mapping[str, Any], dimensions: Mapping[str, int]) -> None:
        self._variables = variables
        self.dimensions = dimensions

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def shape(self, name: str) -> tuple[int, ...]:
        """A variable's shape."""
        return tuple(self._variables[name].shape)

    def array(self, name: str, part: int | tuple[int, int] | slice = slice(None)) -> Array:
        """A copy of a variable, or of a part of it."""
        return np.array(self._variables[name][part])

    def names(self, name: str) -> list[str]:
        """The rows of a variable of characters; none if it is not there."""
        return [_text(row.tobytes()) for row in self.array(name)] if name in self else []

    def attribute(self, name: str, attribute: str) -> str:
        """A variable's attribute of text."""
        variable = self._variables[name]
        return _text(variable.attrs[attribute] if hasattr(variable, "attrs") else getattr(variable, attribute))


def _text(value: str | bytes) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.partition("\0")[0].strip()


@contextmanager
def open_netcdf(path: Path) -> Iterator[NetCDF]:
    """The file, of whichever version its first bytes show."""
    with open(path, "rb") as raw:
        magic = raw.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")  # The map goes with its last view.
            with netcdf_file(path, mmap=True) as file:
                yield NetCDF(file.variables, file.dimensions)
    elif magic == b"\x89HDF":
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            yield NetCDF(file, {name: len(file[name]) for name in file if name.startswith("num_")})
    elif magic == b"CDF\x05":
        try:
            import netCDF4
        except ImportError:
            raise InputError(
                f"{path} is in netCDF's CDF-5 form. Install netCDF4, or convert it with `nccopy -k nc4`."
            ) from None
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            yield NetCDF(file.variables, {name: len(dimension) for name, dimension in file.dimensions.items()})
    else:
        raise InputError(f"{path} is not a netCDF file, as Exodus files are. Check its extension.")
