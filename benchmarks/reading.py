"""Reading meshes of 125,000 and of a million cells. `python -m benchmarks.reading <file>` measures one."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np
from scipy.io import netcdf_file

import nlframe as nl
from benchmarks.plain import check_agreement, peak_memory, timed
from scripts.doctables import markdown

SIDES = (50, 100)
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def cube(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the bricks of the unit cube."""
    shape, starts = (side + 1,) * 3, np.indices((side,) * 3).reshape(3, -1)
    cells = np.ravel_multi_index(starts[:, :, None] + CORNERS.T[:, None], shape)
    return np.indices(shape).reshape(3, -1).T / side, cells


def write_abaqus(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    with open(path, "w") as file:
        for keyword, table, form in (("*Node", points, "%.9g"), ("*Element, type=DC3D8, elset=all", cells + 1, "%d")):
            rows = np.column_stack([np.arange(len(table)) + 1, table])
            np.savetxt(file, rows, form, delimiter=", ", header=keyword, comments="")


def write_exodus(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    with netcdf_file(path, "w", version=2) as file:
        sizes = {"num_dim": 3, "num_nodes": len(points), "num_el_in_blk1": len(cells), "num_nod_per_el1": 8}
        for name, size in sizes.items():
            file.createDimension(name, size)
        file.createVariable("coord", "d", ("num_dim", "num_nodes"))[:] = points.T
        block = file.createVariable("connect1", "i", ("num_el_in_blk1", "num_nod_per_el1"))
        block[:], block.elem_type = cells + 1, "HEX8"


def write_vtu(path: Path, points: np.ndarray, cells: np.ndarray) -> None:
    meshio.write(path, meshio.Mesh(points, [("hexahedron", cells)]))


FORMATS: dict[str, tuple[str, Callable[..., None]]] = {
    "Abaqus": (".inp", write_abaqus),
    "Exodus": (".exo", write_exodus),
    "VTU": (".vtu", write_vtu),
}


def _measure(path: str) -> dict[str, float]:
    before = peak_memory()
    seconds, domain = timed(lambda: nl.read_domain(path))
    check_agreement("volume", np.array(domain.volume), np.array(1.0))
    return {"seconds": seconds, "memory": peak_memory() - before}


def reading() -> dict[str, str]:
    rows = []
    for name, (suffix, write) in FORMATS.items():
        runs = []
        for side in SIDES:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"cube{suffix}"
                write(path, *cube(side))
                command = [sys.executable, "-m", "benchmarks.reading", str(path)]
                runs.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
        costs = [f"{run['seconds']:.1f} s, {run['memory'] / 1e9:.2f} GB" for run in runs]
        rows.append([name, *costs, *(f"**{runs[1][key] / runs[0][key]:.1f}**" for key in ("seconds", "memory"))])
    header = ["Format", *(f"{side**3:,} bricks" for side in SIDES), "Ratio of times", "Ratio of memory"]
    return {"reading": markdown(header, rows)}


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
