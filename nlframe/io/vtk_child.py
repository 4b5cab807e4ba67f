"""A script that reads a file with VTK and saves its datasets as plain arrays: `python vtk_child.py file out.npz form`.

It runs in a process of its own, since VTK can crash on a damaged file, and reports errors only by printing them.
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_POINTS = 2e8  # An image's extent alone can ask for any amount of memory.


def _datasets(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The leaves of a tree of blocks, each with the name of the nearest block that has one."""
    if data.IsA("vtkMultiBlockDataSet"):
        for number in range(data.GetNumberOfBlocks()):
            own = data.GetMetaData(number).Get(data.NAME()) if data.HasMetaData(number) else None
            if data.GetBlock(number) is not None:
                yield from _datasets(data.GetBlock(number), own or name)
    elif data.IsA("vtkPartitionedDataSet"):
        yield from ((name, data.GetPartition(k)) for k in range(data.GetNumberOfPartitions()) if data.GetPartition(k))
    else:
        yield name, data


def _data(dataset: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays: dict[str, Any] = {}
    for place, data in (("point", dataset.GetPointData()), ("cell", dataset.GetCellData())):
        numeric = (data.GetArray(number) for number in range(data.GetNumberOfArrays()))
        usable = (array for array in numeric if array is not None and not array.IsA("vtkBitArray"))
        arrays |= {f"{place}:{array.GetName()}": np.array(vtk_to_numpy(array)) for array in usable}
    return arrays


def _image_arrays(image: Any) -> dict[str, Any]:
    """An image as it is, with no points and cells."""
    turn = image.GetDirectionMatrix()
    arrays = {"dimensions": image.GetDimensions(), "spacing": image.GetSpacing()}
    arrays["direction"] = [[turn.GetElement(row, column) for column in range(3)] for row in range(3)]
    for place, data in (("point", image.GetPointData()), ("cell", image.GetCellData())):
        arrays[f"active {place}"] = data.GetScalars().GetName() if data.GetScalars() else ""
    return arrays | _data(image)


def _arrays(dataset: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if dataset.GetNumberOfPoints() > _MOST_POINTS:
        sys.exit(f"it has {dataset.GetNumberOfPoints():,} points")
    grid = dataset
    if not dataset.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.AddInputData(dataset)
        converter.Update()
        grid = converter.GetOutput()
    arrays = {"points": vtk_to_numpy(grid.GetPoints().GetData())}
    if grid.GetNumberOfCells():
        arrays["connectivity"] = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
        arrays["offsets"] = vtk_to_numpy(grid.GetCells().GetOffsetsArray())[1:]
        arrays["types"] = vtk_to_numpy(grid.GetCellTypesArray())
    return {name: np.array(values) for name, values in arrays.items()} | _data(dataset)


def _count_pieces(source: str) -> int:
    """Pieces of an unstructured dataset are read one by one, or the nodes between them would look like a seam."""
    if not source.lower().endswith(("vtu", "vtp")):
        return 1
    with open(source, "rb") as file:
        return max(file.read().partition(b"<AppendedData")[0].count(b"<Piece"), 1)


def main(source: str, target: str, form: str) -> None:
    """Save the datasets' arrays in turn, and under "index" their names, as JSON. `form` is "cells" or "image"."""
    from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    legacy = source.lower().endswith(".vtk")
    reader: Any = vtkGenericDataObjectReader() if legacy else vtkXMLGenericDataObjectReader()
    for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields") if legacy else ():
        getattr(reader, f"ReadAll{kind}On")()
    reader.SetFileName(source)
    convert = _image_arrays if form == "image" else _arrays
    found = []
    count = _count_pieces(source)
    for piece in range(count):
        reader.UpdatePiece(piece, count, 0)
        if reader.GetOutputDataObject(0) is None:
            sys.exit("it holds no dataset")
        leaves = _datasets(reader.GetOutputDataObject(0), "")
        found += [(name, convert(dataset)) for name, dataset in leaves if dataset.GetNumberOfPoints()]
    index = json.dumps([(name, list(arrays)) for name, arrays in found])
    np.savez(target, *(values for _, arrays in found for values in arrays.values()), index=index)


if __name__ == "__main__":
    main(*sys.argv[1:])
