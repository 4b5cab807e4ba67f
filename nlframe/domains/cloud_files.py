"""A `PointCloud` from a file."""

from collections.abc import Sequence

import numpy as np

from nlframe.arrays import FloatArray, sum_by
from nlframe.domains import cells, joints, meshed, skin
from nlframe.domains.point_cloud import PointCloud
from nlframe.io import paths
from nlframe.io.mesh_data import MeshData
from nlframe.io.point_files import read_point_file
from nlframe.io.tables import role_of


def read_points(path: paths.PathLike, *, columns: Sequence[str] | None = None) -> PointCloud:
    """The points of a mesh file, a CSV or whitespace table, a Peridigm or PeriLab file, or a result of `write`.

    Parameters
    ----------
    path : str or Path
    columns : sequence of str, optional
        The names of a table's columns where its header does not give them, as in `["x", "y", "block_id", "volume"]`.

    Returns
    -------
    PointCloud
        A column named volume gives its volumes; so do a mesh's cells.

    Examples
    --------
    >>> np.savetxt("wells.csv", [[0, 0, 3.5], [1, 2, 4.0]], delimiter=",", header="x,y,k")
    >>> nl.read_points("wells.csv")
    <PointCloud of 2 points in 2-D; data: 'k'>
    """
    file = paths.existing(path)
    table, mesh = read_point_file(file, columns.split() if isinstance(columns, str) else columns)
    points = table.points
    data = dict(table.columns)
    if points.ndim == 2 and points.size and points.dtype.kind in "iuf" and (abs(points) < 1e100).all():
        points = meshed.flatten(points)
    volumes = None if mesh is None else _lumped_volumes(mesh, points)
    for name, values in table.columns.items():
        if role_of(name) == "volume":
            volumes = data.pop(name)
        elif role_of(name) == "block" and values.dtype.kind == "f" and (abs(values) < 1e15).all():
            del data[name]
            data["block_id"] = values.astype(np.int64) if (values == values.round()).all() else values
        elif name == "interior" and values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all():
            data[name] = values.astype(bool)
    if mesh is not None and mesh.parts is not None:  # Pieces and instances each have the points between them.
        firsts = joints.first_in_place(points, mesh.parts)
        kept = firsts == np.arange(len(points))
        if volumes is not None and not any(role_of(name) == "volume" for name in table.columns):
            volumes = sum_by(firsts, volumes, len(points))
        points = points[kept]
        data = {name: values[kept] for name, values in data.items()}
        volumes = None if volumes is None else volumes[kept]
    cloud = PointCloud.__new__(PointCloud)
    cloud._setup(points, volumes, data, str(file), table.lines)
    cloud._constants = table.points[0, cloud.points.shape[1] :].astype(float)
    return cloud


def _lumped_volumes(mesh: MeshData, points: FloatArray) -> FloatArray | None:
    """Each cell's volume shared among its nodes, if the cells fill the points' space and use every point."""
    blocks = [block for block in skin.blocks_of(mesh) if block.shape.dim == points.shape[1]]
    volumes = np.zeros(len(points))
    for block in blocks:
        simplices, cell = skin.simplices_of([block])
        shares = np.bincount(cell, cells.simplex_volumes(points[simplices])) / block.nodes.shape[1]
        np.add.at(volumes, block.nodes, shares[:, None])
    return volumes if (volumes > 0).all() else None
