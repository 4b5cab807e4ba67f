"""A damaged file is read, or refused by an InputError that names it."""

from pathlib import Path

import numpy as np
import pytest

import nlframe as nl
from nlframe.io import vtk_files
from tests import test_abaqus as abaqus
from tests import test_mesh_groups as nastran
from tests.helpers import DATA
from tests.mesh_files import CUBE, box_facets, bricks, write_exodus, write_stl
from tests.test_vtk_files import FILES

pytestmark = pytest.mark.filterwarnings("ignore::nlframe.NlframeWarning")


def text(name, contents):
    Path(name).write_text(contents)
    return name


def written(name):
    nl.solve(nl.Problem(nl.Box([0, 0], [1, 1]), nl.ConstantKernel(0.9), source=1), nl.Meshfree(1 / 3)).write(name)
    return name


def exodus(form):
    points, cells = bricks(2, 1, 1)
    return write_exodus("a.e", points, [(1, "a", "HEX8", cells)], [(2, "", [0], [4])], [(3, "", range(4))], form)


SOLIDS = [("a", box_facets(0, 1)), ("b", box_facets(0.5, 2))]
SETS = "*Elset, elset=A, generate\n1, 3, 2\n*Surface, name=S\nA, S1\n*Nset, nset=N\n1, 2\n"
PLACED = abaqus.instance("a", "P") + abaqus.instance("b", "P", "3., 1., 0.\n3., 1., 0., 3., 1., 1., 90.\n")
SYSTEM = "CORD2C,5,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
SOURCES = {
    **{suffix: lambda suffix=suffix: written(f"a{suffix}") for suffix in (".csv", ".vtu", ".vtk", ".xdmf", ".npz")},
    "Gmsh": lambda: text("a.msh", (DATA / "partly_tagged.msh").read_text()),
    "Abaqus": lambda: text("a.inp", abaqus.part("P", abaqus.ROW + SETS) + abaqus.assembly(PLACED)),
    "Nastran": lambda: text("a.bdf", SYSTEM + nastran.grids(CUBE * [1, 30, 1] + 1, 5) + nastran.BRICK),
    "netCDF-3": lambda: exodus("NETCDF3_CLASSIC"),
    "netCDF-4": lambda: exodus("NETCDF4"),
    "text STL": lambda: write_stl("a.stl", SOLIDS),
    "binary STL": lambda: write_stl("a.stl", SOLIDS, None),
    "text .vtu": FILES["ascii"],
}


def try_mutants(source, count, first=0):
    whole, mutant = Path(source).read_bytes(), Path("mutant").with_suffix(Path(source).suffix)
    for seed in range(first, first + count):
        rng, contents = np.random.default_rng(seed), bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(contents))
            new = bytes(rng.choice(list(b'019-.,e \n"*\0\xff'), rng.integers(3)).tolist())
            contents[at : at + (len(new) if seed % 2 else rng.integers(4))] = new
        mutant.write_bytes(contents)
        for reader in (nl.read_points, nl.read_domain):
            try:
                assert np.isfinite(reader(mutant).points).all()
            except nl.InputError as error:
                assert "mutant" in str(error)


@pytest.mark.parametrize("name", SOURCES)
def test_mutated_files_raise_nothing_but_input_error(name, monkeypatch):
    monkeypatch.setattr(vtk_files, "_has_vtk", lambda: False)
    try_mutants(SOURCES[name](), 60)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["image", "LZ4", "structured points", "legacy voxels"])
def test_nor_do_those_that_vtk_reads(name):
    try_mutants(FILES[name](), 12)
