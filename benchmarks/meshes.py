"""Locating a million points in meshes of 100,000 cells."""

import tempfile
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

import nlframe as nl
from benchmarks.plain import timed
from scripts.doctables import markdown


def meshes() -> dict[str, str]:
    rng, rows = np.random.default_rng(0), []
    for dim, side, kind in ((2, 226, "triangle"), (3, 26, "tetra")):
        sites = np.indices((side,) * dim).reshape(dim, -1).T
        points = (sites + rng.uniform(-0.2, 0.2, sites.shape) * (sites % (side - 1) > 0)) / (side - 1)
        cells = Delaunay(points).simplices
        cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-14]
        regions = {"material": [(points[cells, 0].mean(axis=1) > 0.5).astype(int)]}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "mesh.vtu"
            meshio.write(path, meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - dim))), [(kind, cells)], cell_data=regions))
            reading, domain = timed(lambda path=path: nl.read_domain(path))
        x = rng.uniform(-0.1, 1.1, (10**6, dim))
        distance, inside = timed(lambda domain=domain, x=x: domain.contains(x))
        region, right = timed(lambda domain=domain, x=x: domain.in_region("1", x))
        clear = abs(x[:, 0] - 0.5) > 3 / side
        if not (
            np.array_equal(inside, (abs(x - 0.5) < 0.5).all(axis=1)) and np.array_equal(right[clear], x[clear, 0] > 0.5)
        ):
            raise AssertionError("Points were located wrongly.")
        rows.append([f"{len(cells):,} cells in {dim}-D", f"{reading:.1f}", f"{distance:.1f}", f"{region:.1f}"])
    return {"meshes": markdown(["Mesh", "Reading, s", "Signed distance, s", "Region, s"], rows)}
