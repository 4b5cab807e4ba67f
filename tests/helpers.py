"""Problems and measures that several test files use."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from examples.paper.walls import ANNULUS as ANNULUS
from examples.paper.walls import Smooth as Smooth
from examples.paper.walls import radial as radial
from nlframe.solvers.petsc_options import petsc

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
SQUARE = nl.Box([-1, -1], [1, 1])
UNIT = nl.Box([0, 0], [1, 1])
DISK = nl.Ball([0, 0], 1)
PROBES = [[0, 0], [0.5, 0.5], [-0.75, 0.25]]
needs_petsc = pytest.mark.skipif(petsc() is None, reason="needs PETSc")


def surface(value):
    return nl.Dirichlet(value, on="surface")


def section_5(divisions, **changes):
    field = nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(variance=1.0, length=1.0), mean=4.0, modes=4)
    arguments = {"coefficient": field, "source": 1.0, "boundary": 0.0} | changes
    return nl.Problem(SQUARE, nl.ConstantKernel(2.8 / divisions), **arguments), nl.Meshfree(1 / divisions)


def through_load(function, variables):
    """A 1-D problem whose solution is exactly function(xi) · (1 - x²)."""
    problem = nl.Problem(
        nl.Box(-1, 1),
        nl.ConstantKernel(0.7),
        source=lambda x, xi: 2 * function(xi),
        boundary=lambda x, xi: function(xi) * (1 - x[:, 0] ** 2),
        variables=variables,
    )
    return problem, nl.Meshfree(0.25)


def centre(result, field):
    return np.asarray(field)[..., np.argmin(np.linalg.norm(result.points, axis=1))]


def ishigami():
    def function(xi):
        return np.sin(xi[0]) + 7 * np.sin(xi[1]) ** 2 + 0.1 * xi[2] ** 4 * np.sin(xi[0])

    return through_load(function, [stats.uniform(-np.pi, 2 * np.pi)] * 3)


def l2(result, field):
    return np.sqrt(np.asarray(field) ** 2 @ result.volumes)


def order(errors):
    """The fitted order of errors at spacings that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def lattice(lower, upper, h):
    axes = [np.arange(round(a / h), round(b / h) + 1) * h for a, b in zip(lower, upper)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def jittered(domain, h, margin=4.0, jitter=0.3, seed=0):
    points = lattice(domain.bounds[0] - 5 * h, domain.bounds[1] + 5 * h, h)
    points += np.random.default_rng(seed).uniform(-jitter * h, jitter * h, points.shape)
    return points[domain.signed_distance(points) < margin * h]


def write_annulus(path, sectors, rings, inner=0.25):
    """A Gmsh file of quadrilaterals, with boundaries "inner" and "outer" and regions "upper" and "lower"."""
    radii, angles = np.linspace(inner, 1, rings + 1), 2 * np.pi * np.arange(sectors) / sectors
    points = (radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])).reshape(-1, 3)
    here = np.arange(len(points)).reshape(rings + 1, sectors)
    ahead = np.roll(here, -1, axis=1)
    quads = np.stack([here[:-1], here[1:], ahead[1:], ahead[:-1]], axis=-1).reshape(-1, 4)
    lines = np.stack([here[[0, -1]], ahead[[0, -1]]], axis=-1).reshape(-1, 2)
    tags = [np.repeat([1, 2], sectors), np.where(points[quads, 1].mean(axis=1) > 0, 3, 4)]
    mesh = meshio.Mesh(
        points,
        [("line", lines), ("quad", quads)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"inner": [1, 1], "outer": [2, 1], "upper": [3, 2], "lower": [4, 2]},
    )
    meshio.write(path, mesh, file_format="gmsh22", binary=True)
    return path


def read_with_vtk(path, time=None):
    """The points, the point data and the grid, by VTK's own reader."""
    from vtkmodules import vtkIOLegacy, vtkIOXdmf2, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = {
        ".vtu": vtkIOXML.vtkXMLUnstructuredGridReader,
        ".pvtu": vtkIOXML.vtkXMLPUnstructuredGridReader,
        ".vtk": vtkIOLegacy.vtkUnstructuredGridReader,
        ".xdmf": vtkIOXdmf2.vtkXdmfReader,
    }[Path(path).suffix]()
    reader.SetFileName(str(path))
    reader.Update() if time is None else reader.UpdateTimeStep(time)
    grid = reader.GetOutputDataObject(0)
    grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid
    data = grid.GetPointData()
    arrays = {data.GetArrayName(k): vtk_to_numpy(data.GetArray(k)).copy() for k in range(data.GetNumberOfArrays())}
    return vtk_to_numpy(grid.GetPoints().GetData()).copy(), arrays, grid


def cell_sizes(grid, measure):
    """Every cell's "Length", "Area" or "Volume", by VTK."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure)).copy()


def flow_cell(dim):
    """u falls from 1 to 0 along x, and the other walls of a box are insulated."""
    return {"xmin": surface(1.0), "xmax": surface(0.0)} | ({"rest": nl.Flux(0.0)} if dim > 1 else {})


def solved(domain, h, *data, points="lattice", sampler=None, options=None, **more_data):
    """A problem's result on "lattice", "centred" or "cloud" points, with the horizon that suits them."""
    if points == "cloud":
        kernel, scheme = nl.ConstantKernel(3.5 * h), nl.Meshfree(points=jittered(domain, h, 0))
    else:
        kernel, scheme = nl.ConstantKernel(2.8 * h), nl.Meshfree(h, centered=points == "centred")
    return nl.solve(nl.Problem(domain, kernel, *data, **more_data), scheme, sampler, **options or {})


def cube(dim):
    return nl.Box([0] * dim, [1] * dim)


POINTS = ["lattice", "centred", "cloud"]
