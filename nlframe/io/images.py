"""Reading labels from pictures, stacks of pictures, and arrays."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nlframe import checks
from nlframe.arrays import Array, FloatArray
from nlframe.errors import InputError
from nlframe.io import vtk_files

if TYPE_CHECKING:
    from PIL.Image import Image

_LOSSY = ("jpeg", "tiff_jpeg", "webp", "JPEG", "WEBP")
_DESCRIPTION = 270  # A TIFF tag.
_VTK_OWN = ("vtkGhostType", "vtkValidPointMask")


def read_labels(path: Path) -> tuple[Array, FloatArray | float]:
    """The values, with axes along x, y and z, and the spacing that the file gives, or 1."""
    suffix = checks.one_of(f"The extension of {path}", path.suffix.lower(), [".png", ".tif", ".tiff", ".npy", ".vti"])
    if suffix == ".vti":
        return _read_vti(path)
    try:
        return (np.load(path, allow_pickle=False) if suffix == ".npy" else _read_pictures(path)), 1.0
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} could not be read ({error}). It may be cut off: export it again.") from None


def _read_pictures(path: Path) -> Array:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # Of a stack that is cut off, Pillow gives the first pages.
        with Image.open(path) as file:
            if file.format in _LOSSY or file.info.get("compression") in _LOSSY:
                raise InputError(f"{path} is compressed with loss, which blurs its labels. Save it without loss.")
            description = str(getattr(file, "tag_v2", {}).get(_DESCRIPTION, ""))
            pages = [_labels_of(path, page) for page in ImageSequence.Iterator(file)]
    _check_imagej(path, description, len(pages))
    if len({page.shape for page in pages}) > 1:
        raise InputError(f"{path} has pages of different sizes. Export it without thumbnails or pyramid levels.")
    stack = np.array(pages)[:, ::-1].T
    return stack[:, :, 0] if len(pages) == 1 else stack


def _check_imagej(path: Path, description: str, pages: int) -> None:
    """ImageJ says in words what its pages are, and lists only the first of a very large stack."""
    if not description.startswith("ImageJ"):
        return
    counts = {name: int(value) for name, value in re.findall(r"^(\w+)=(\d+)$", description, re.MULTILINE)}
    if counts.get("images", pages) != pages:
        raise InputError(f"{path} lists {pages} of its {counts['images']} pictures. Convert it to a .npy file.")
    if counts.get("channels", 1) > 1 or min(counts.get("slices", 1), counts.get("frames", 1)) > 1:
        raise InputError(f"{path} has several channels or times. Export one of them alone.")


def _labels_of(path: Path, page: "Image") -> Array:
    """Rows from the top."""
    values = np.asarray(page)
    if values.ndim == 2:
        return values
    colours = np.asarray(page.convert("RGBA")).astype(np.int64)
    red, green, blue, alpha = np.moveaxis(colours, 2, 0)
    if np.ptp(alpha) > 0:
        raise InputError(f"{path} is partly transparent, and hidden colours would be labels too. Give it a background.")
    if np.array_equal(red, green) and np.array_equal(red, blue):
        return red
    return red << 16 | green << 8 | blue


def _read_vti(path: Path) -> tuple[Array, FloatArray]:
    """The one array of the cells or, if they have none, of the points. Of several, the active scalars are taken."""
    arrays = vtk_files.read_image(path)
    counts = arrays["dimensions"]
    if not np.allclose(arrays["direction"], np.eye(3)) or (arrays["spacing"][counts > 1] <= 0).any():
        raise InputError(f"{path} is turned or mirrored against the axes. Resample it, and export it again.")
    for place, shape in (("cell", np.maximum(counts - 1, 1)), ("point", counts)):
        named = {key.partition(":")[2]: values for key, values in arrays.items() if key.startswith(f"{place}:")}
        named = {name: values for name, values in named.items() if values.ndim == 1 and name not in _VTK_OWN}
        active = str(arrays[f"active {place}"])
        if len(named) > 1 and active not in named:
            raise InputError(f"{path} has several arrays ({checks.listing(named)}). Export it with the labels alone.")
        if named:
            labels = named.get(active, next(iter(named.values()))).reshape(shape[::-1]).T
            flat_axes = np.flatnonzero(counts == 1)
            return labels.squeeze(tuple(flat_axes)), np.delete(arrays["spacing"], flat_axes)
    raise InputError(f"{path} has no array with one number a voxel. Export it with its labels.")
