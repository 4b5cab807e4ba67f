"""Gmsh's and MED's groups, Nastran's coordinate systems, and seams."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import nlframe as nl
from tests.mesh_files import CUBE, bricks, facts, where

SIDES = [[0, 0.5], [2, 0.5]]


def test_gmsh_groups_that_overlap_and_have_no_names():
    entities = "0 2 1 0\n1 0 0 0 0 1 0 2 1 4 0\n2 2 0 0 2 1 0 1 4 0\n1 0 0 0 2 1 0 2 8 9 0"
    nodes = "1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0"
    elements = "3 3 1 3\n1 1 1 1\n1 1 4\n1 2 1 1\n2 2 3\n2 1 3 1\n3 1 2 3 4"
    sections = {"MeshFormat": "4.1 0 8", "Entities": entities, "Nodes": nodes, "Elements": elements}
    Path("a.msh").write_text("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections.items()))
    domain = nl.read_domain("a.msh")
    assert {name: where(domain.on_boundary, name, *SIDES) for name in domain.boundaries} == {"1": [1, 0], "4": [1, 1]}
    assert domain.regions == ("8", "9")


def test_med_groups_go_by_their_names():
    points, quads = bricks(2, 1)
    tags = {"cell_data": {"cell_tags": [[-6, -7], [-8]]}, "point_data": {"point_tags": np.array([0, 0, 0, 0, 3, 3])}}
    mesh = meshio.Mesh(points, [("quad", quads), ("line", [[0, 1]])], **tags)
    mesh.cell_tags, mesh.point_tags = {-6: ["steel", "metal"], -7: ["copper", "metal"], -8: ["hot"]}, {3: ["cold"]}
    meshio.write("a.med", mesh)
    domain = nl.read_domain("a.med")
    regions = {name: where(domain.in_region, name, *SIDES) for name in domain.regions}
    assert regions == {"steel": [1, 0], "copper": [0, 1], "metal": [1, 1]}
    walls = {name: where(domain.on_boundary, name, *SIDES) for name in domain.boundaries}
    assert walls == {"hot": [1, 0], "cold": [0, 1]}
    assert "-6" in domain.regions


def small(*fields):
    return "".join(f"{field!s:<8}" for field in fields) + "\n"


def large(name, *fields):
    rows = [fields[start : start + 4] for start in range(0, len(fields), 4)]
    starts = [name] + [""] * len(rows)
    return "".join(f"{start + '*':<8}" + "".join(f"{f!s:>16}" for f in row) + "\n" for start, row in zip(starts, rows))


def read_bulk(text):
    Path("a.bdf").write_text(f"SOL 153\nCEND\nbegin bulk\n{text}ENDDATA\n")
    return nl.read_domain("a.bdf")


BRICK = small("CHEXA", 1, 4, 1, 2, 3, 4, 5, 6, "+A") + "$ a comment\n" + small("+A", 7, 8)


def grids(points, system=""):
    return "".join(large("GRID", k, system, *(f"{c:.12f}" for c in x)) for k, x in enumerate(points, 1))


def test_nested_nastran_systems():
    """System 6 is cylindrical about the z axis of system 5, which is the basic x axis through (0, 10, 0)."""
    systems = "cord2r,5,,0.,1.+1,0.,1.,10.,0.\n,0.,11.,0.\n" + large("CORD2C", 6, 5, 0, 0, 0, 0, 0, "1.", "1.D0", 0, 0)
    domain = read_bulk(systems + grids(CUBE * [1, 90, 3] + [1, 0, 0], 6) + BRICK)
    assert (facts(domain), domain.regions) == (pytest.approx([4.5, 0, 10, 0, 3, 12, 2]), ("4",))


def test_a_spherical_system_through_grids_by_default():
    Path("more.dat").write_text("GRID,11,0,5.,0.,0.\nGRID,12,0,5.,0.,1.\nGRID,13,0,6.,0.,0.\nCORD1S,2,11,12,13\n")
    corners = grids([[0, 0, 0], [1, 90, 0], [2, 90, 90], [3, 0, 0]])
    domain = read_bulk(f"GRDSET,,2\nINCLUDE 'more.dat'\n{corners}CTETRA,1,1,1,2,3,4\n")
    assert facts(domain) == pytest.approx([1, 5, 0, 0, 6, 2, 3])


def test_a_plates_angle_is_no_node():
    assert read_bulk(grids(CUBE[:4]) + small("CQUAD4", 1, 1, 1, 2, 3, 4, "30.", "0.")).volume == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (grids(CUBE, 9) + BRICK, "system 9 is missing"),
        (grids(CUBE[:7]) + BRICK, "GRID 8, which is not defined"),
        (grids(CUBE) + BRICK + "CQUADX,2,1,1,2,3,4\n", "CQUADX cards"),
    ],
)
def test_nastran_refusals(text, message):
    with pytest.raises(nl.InputError, match=message):
        read_bulk(text)


@pytest.mark.parametrize(("counts", "kind"), [((4, 4), "quad"), ((4, 4, 4), "hexahedron")])
def test_a_seam_crack_is_warned_of(counts, kind):
    """The middle node is doubled, for the cells on one side of it."""
    points, cells = bricks(*counts)
    middle = len(points) // 2
    cells[(cells == middle) & (points[cells, 0].min(axis=1) == 2)[:, None]] = len(points)
    meshio.write("a.vtu", meshio.Mesh(np.vstack([points, points[middle]]), [(kind, cells)]))
    with pytest.warns(nl.NlframeWarning, match=r"1 doubled nodes on an inner seam, as at \(2, 2"):
        assert nl.read_domain("a.vtu").volume == pytest.approx(np.prod(counts))


def test_cells_that_meet_in_a_corner_have_no_seam():
    meshio.write("a.vtu", meshio.Mesh(np.vstack([CUBE[:4], CUBE[:4] + [1, 1, 0]]), [("quad", [range(4), range(4, 8)])]))
    assert nl.read_domain("a.vtu").volume == 2


def test_a_part_that_lies_deep_within_another_is_refused():
    points, cells = bricks(9, 9, 9)
    mesh = meshio.Mesh(np.vstack([points, 4.2 + CUBE / 2]), [("hexahedron", [*cells, np.arange(8) + len(points)])])
    meshio.write("a.vtu", mesh)
    with pytest.raises(nl.InputError, match="overlap near"):
        nl.read_domain("a.vtu")


def test_a_nastran_deck_named_dat():
    Path("a.dat").write_text(grids(CUBE * 2, 0) + BRICK)
    assert (nl.read_domain("a.dat").volume, len(nl.read_points("a.dat"))) == (pytest.approx(8), 8)
