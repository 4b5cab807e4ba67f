"""Abaqus input files."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import nlframe as nl
from tests.helpers import surface
from tests.mesh_files import CELLS, CUBE, OUTWARDS, abaqus_mesh, bricks, facts, numbered, where

ROW = abaqus_mesh(*bricks(3, 1), "CPS4")  # Nodes 1 and 2 are at x = 0, and 7 and 8 at x = 3.
CENTRES = [[0.5, 0.5], [1.5, 0.5], [2.5, 0.5]]


def read(text):
    Path("job.inp").write_text(text)
    return nl.read_domain("job.inp")


def part(name, body):
    return f"*Part, name={name}\n{body}*End Part\n"


def instance(name, of, data=""):
    return f"*Instance, name={name}, part={of}\n{data}*End Instance\n"


def assembly(*contents):
    return f"*Assembly, name=Assembly\n{''.join(contents)}*End Assembly\n"


@pytest.mark.parametrize(
    ("cell", "types"),
    [
        ("triangle", "CPS3 CPE3T DC2D3 CPEG3 S3R STRI3 DS3 M3D3"),
        ("quad", "CPE4 cpe4r CPS4RT CPE4PH DC2D4 DCC2D4D DC2D4E COH2D4 S4R5 AC2D4R"),
        ("tetra", "C3D4 DC3D4 C3D4T Q3D4"),
        ("pyramid", "C3D5 DC3D5"),
        ("wedge", "C3D6 DC3D6 SC6R"),
        ("hexahedron", "DC3D8 c3d8 C3D8RT C3D8IH DCC3D8 SC8RT EC3D8R"),
    ],
)
def test_element_families(cell, types):
    points, volume = CELLS[cell]
    for kind in types.split():
        assert read(abaqus_mesh(points, [range(len(points))], kind)).volume == pytest.approx(volume)


def test_a_second_order_element_over_two_lines():
    edges = [[0, 1], [1, 2], [2, 3], [3, 0], [4, 5], [5, 6], [6, 7], [7, 4], [0, 4], [1, 5], [2, 6], [3, 7]]
    nodes = f"*Node\n{numbered(np.vstack([CUBE, CUBE[edges].mean(axis=1)]))}"
    element = f"1, {', '.join(map(str, range(1, 16)))},\n** between\n16, 17, 18, 19, 20\n"
    assert read(f"{nodes}*Element,\n type=DC3D20\n{element}").volume == pytest.approx(1)


def test_a_three_node_link_has_its_middle_node_second():
    assert facts(read("*Node\n1, 0.\n2, 1.\n3, 2.\n*Element, type=DC1D3\n1, 1, 2, 3\n")) == [2, 0, 2]


def test_a_brick_collapsed_to_a_wedge_meets_a_true_wedge():
    points = np.vstack([CELLS["wedge"][0], CELLS["wedge"][0][3:] + [0, 0, 1]])
    text = abaqus_mesh(points, [[0, 1, 2, 2, 3, 4, 5, 5]], "C3D8") + "*Element, type=C3D6\n2, 4, 5, 6, 7, 8, 9\n"
    assert read(text).signed_distance([[0.25, 0.25, 1]]) == pytest.approx(-0.25)


def test_instances_are_repeated_moved_and_then_turned():
    bar = part("Bar", ROW + "*Elset, elset=Tip\n3\n*Nset, nset=End\n7, 8\n")
    upright = "3., 1., 0.\n3., 1., 0., 3., 1., 1., 89.9999990194\n"  # As CAE rounds a right angle.
    reference_point = "*Node\n1, 9., 9., 0.\n*Element, type=MASS, elset=Weight\n1, 1\n"
    unused = part("Unused", abaqus_mesh(CUBE, [range(8)], "C3D8"))
    domain = read(bar + unused + assembly(instance("a", "bar"), instance("b", "BAR", upright), reference_point))
    assert facts(domain) == pytest.approx([6, 0, 0, 3, 4])
    assert domain.signed_distance([[2.5, 1]]) == pytest.approx(-0.5)
    places = [[2.5, 0.5], [2.5, 3.5], [0.5, 0.5]]
    found = [where(domain.in_region, name, *places) for name in ("Tip", "a.Tip", "B.TIP", "a")]
    assert found == [[1, 1, 0], [1, 0, 0], [0, 1, 0], [1, 0, 1]]
    assert where(domain.on_boundary, "b.End", [3, 0.5], [2.5, 4]) == [0, 1]
    assert set(domain.regions) == {"Tip", "a.Tip", "b.Tip", "a", "b"}
    assert "B.TIP" in pickle.loads(pickle.dumps(domain)).regions
    cloud = nl.read_points("job.inp")
    assert len(cloud) == 8 + 8 - 2 + 1


def test_an_instance_may_hold_its_own_mesh():
    domain = read(part("P", "") + assembly(instance("a", "P", f"5., 0., 0.\n{ROW}*Elset, elset=Mid\n2,\n")))
    assert (facts(domain), domain.regions) == ([3, 5, 0, 8, 1], ("Mid",))


def test_the_assemblys_sets_go_before_a_parts_of_the_same_name():
    sets = "*Elset, elset=Set-1, instance=b\n2\n*Elset, elset=Set-1\na.3\n*Elset, elset=Both\na.Set-1, Set-1\n"
    placed = instance("a", "P") + instance("b", "P", "0., 1., 0.\n")
    domain = read(part("P", ROW + "*Elset, elset=Set-1\n1\n") + assembly(placed, sets))
    places = [*CENTRES, *np.add(CENTRES, [0, 1])]
    assert where(domain.in_region, "Set-1", *places) == [0, 0, 1, 0, 1, 0]
    assert where(domain.in_region, "Both", *places) == [1, 0, 1, 0, 1, 0]
    assert where(domain.in_region, "b.Set-1", *places) == [0, 0, 0, 1, 0, 0]


def test_sets_that_are_added_to_generated_and_nested():
    points, cells = bricks(3, 1)
    text = f"*HEADING\nA title, with 1, 2\n*NODE, NSET=ALL\n{numbered(points)}"
    text += f"*ELEMENT, TYPE=CPS4\n{numbered(cells[:1] + 1, 10)}*Elset, elset=Steel\n10\n"
    text += f'*element , type = cps4 , elset = "Red, hot"\n** The other two\n{numbered(cells[1:] + 1, 20)}'
    text += "*Elset, elset=Ends, generate\n10, 21, 11\n*Nset, nset=Sides\n1, 2,\n*nset, nset=SIDES, generate\n7, 8\n"
    text += '*Elset, elset=Every\nsteel, "red, hot"\n*Nset, nset=Around, elset=Steel\n'
    domain = read(text + "*Step\n*Node Output\nNT\n*Element Output\nHFL\n*End Step\n")
    found = [where(domain.in_region, name, *CENTRES) for name in ("Steel", "Red, hot", "Ends", "Every")]
    assert found == [[1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]]
    walls = [[0, 0.5], [3, 0.5], [0.5, 0]]
    assert [where(domain.on_boundary, name, *walls) for name in ("Sides", "Around")] == [[1, 1, 0], [1, 0, 1]]


@pytest.mark.parametrize(
    ("cell", "kind", "centres"),
    [
        ("quad", "CPE4", [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]]),
        ("tetra", "C3D4", [[0.3, 0.3, 0], [0.3, 0, 0.3], [1 / 3] * 3, [0, 0.3, 0.3]]),
        ("wedge", "C3D6", [[0.3, 0.3, 0], [0.3, 0.3, 1], [0.5, 0, 0.5], [0.5] * 3, [0, 0.5, 0.5]]),
        (
            "hexahedron",
            "C3D8",
            [[0.5, 0.5, 0], [0.5, 0.5, 1], [0.5, 0, 0.5], [1, 0.5, 0.5], [0.5, 1, 0.5], [0, 0.5, 0.5]],
        ),
    ],
)
def test_the_faces_of_a_surface(cell, kind, centres):
    points = CELLS[cell][0]
    surfaces = "".join(f"*Surface, name=F{k}\n1, s{k}\n" for k in range(1, len(centres) + 1))
    domain = read(abaqus_mesh(points, [range(len(points))], kind) + surfaces)
    assert np.array_equal(
        [where(domain.on_boundary, name, *centres) for name in domain.boundaries], np.eye(len(centres))
    )


def test_surfaces_as_cae_writes_them_carry_conditions():
    sets = "*Elset, elset=_Hot_S4, internal, instance=a\n1,\n*Surface, type=ELEMENT, name=Hot\n_Hot_S4, S4\n"
    sets += "*Surface, name=Cold\nb.3, S2\n*Surface, name=Ends, combine=union\nHot, Cold\n*Surface, name=Free\nb.1,\n"
    domain = read(part("P", ROW) + assembly(instance("a", "P"), instance("b", "P", "3., 0., 0.\n"), sets))
    assert (domain.boundaries, domain.regions) == (("Hot", "Cold", "Ends", "Free"), ("a", "b"))
    assert where(domain.on_boundary, "Ends", [0, 0.5], [6, 0.5], [3.5, 1]) == [1, 1, 0]
    assert where(domain.on_boundary, "Free", [0, 0.5], [3.5, 0], [3.5, 1]) == [0, 1, 1]
    walls = {"HOT": surface(1.0), "Cold": surface(0.0), "rest": nl.Flux(0)}
    body = domain - nl.Ball([9, 9], 1)
    problem = nl.Problem(body, nl.ConstantKernel(0.14), {"a": 1.0, "b": 3.0}, boundary=walls)
    assert nl.solve(problem, nl.Meshfree(0.05, centered=True)).flows["HOT"].mean == pytest.approx(1 / 4, rel=0.01)


def test_includes_nest_and_may_hold_bare_data():
    points, cells = bricks(3, 1)
    Path("my mesh").mkdir()
    Path("my mesh/all.inp").write_text("*Node\n*include, input=nodes.txt\n*Element, type=CPS4, input=CELLS.txt\n")
    Path("my mesh/nodes.txt").write_text(numbered(points).replace(".0", ".D0").rstrip())
    Path("cells.txt").write_text(numbered(cells + 1))
    domain = read('*Include,\n input="my mesh\\all.inp"\n*Nset, nset=Left\n1, 2\n')
    assert (domain.volume, domain.boundaries) == (3, ("Left",))


def test_local_and_cylindrical_systems():
    nodes = "*Node, system=C\n1, 1., 0.\n2, 2., 0.\n3, 2., 90.\n4, 1., 90.\n"
    domain = read(f"*System\n10., 0., 0., 10., 1., 0.\n{nodes}*System\n*Element, type=CPS4\n1, 1, 2, 3, 4\n")
    assert facts(domain) == pytest.approx([1.5, 8, 0, 10, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROW + "*Element, type=CAX4\n9, 1, 3, 4, 2\n", "axisymmetric"),
        (abaqus_mesh([*CUBE, [2, 0, 0]], [range(8)], "C3D8") + "*Element, type=S3\n2, 2, 3, 9\n", "1 shell cells"),
    ],
)
def test_what_changes_the_body_is_warned_of(text, message):
    with pytest.warns(nl.NlframeWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROW + "*Element, type=U1\n9, 1, 2\n", "element type U1 is not known"),
        (ROW + "*Elgen\n1, 5\n", "generates or imports"),
        (ROW + "4, 1, 2\n", "element 4 does not have the 4 nodes"),
        (ROW + "4, 1, 2, 3, 99\n", "node 99, which is not defined"),
        (ROW + "3, 1, 2, 3, 4\n", "element 3 twice"),
        (ROW + "*Node\n9, <width>, 0.\n", "parameters' values"),
        (ROW + "*Elset, elset=A\nB\n", "set 'B', which is not defined"),
        (ROW + "*Surface, name=A\n1, S5\n", "no face S5"),
        ("*Include, input=lost.inp\n", "includes 'lost.inp', which does not exist"),
        ("*Include, input=job.inp\n", "includes itself"),
        ("*Part, name=P\n" + ROW, r"no \*End Part"),
        (part("P", ROW) + assembly(instance("a", "Q")), "no part of that name"),
        (part("P", ROW) + assembly(instance("a", "P"), instance("b", "P", "0.5, 1.\n")), "merge the instances"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(nl.InputError, match=f"job.inp.*{message}"):
        read(text)


@pytest.mark.parametrize("dim", [2, 3])
def test_instances_that_share_only_every_other_node_are_refused(dim):
    kind, (fine, cells) = {2: "CPS4", 3: "C3D8"}[dim], bricks(*[2] * dim)
    parts = part("A", abaqus_mesh(*bricks(*[1] * dim), kind)) + part("B", abaqus_mesh(fine / 2, cells, kind))
    with pytest.raises(nl.InputError, match="without sharing nodes"):
        read(parts + assembly(instance("a", "A"), instance("b", "B", "1., 0., 0.\n")))


def test_a_brick_against_wedges_on_the_same_nodes_is_refused():
    wedges = numbered(np.add([[4, 5, 6, 8, 9, 10], [4, 6, 7, 8, 10, 11]], 1), 2)
    with pytest.raises(nl.InputError, match="without sharing nodes and faces"):
        read(
            abaqus_mesh(np.vstack([CUBE, CUBE[4:] + [0, 0, 1]]), [range(8)], "C3D8") + f"*Element, type=C3D6\n{wedges}"
        )


def test_a_tank_of_shells_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match="read as the solid that they enclose"):
        read(abaqus_mesh(CUBE, OUTWARDS, "DS4, elset=W") + "*Shell Section, elset=W, material=M\n0.001\n")


def test_a_node_set_and_a_surface_of_one_name_in_two_places_are_warned_of():
    with pytest.warns(nl.NlframeWarning, match="both named 'Load'"):
        read(ROW + "*Nset, nset=Load\n1, 2\n*Surface, name=Load\n3, S2\n")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_a_result_on_second_order_wedges(suffix):
    corners = CELLS["wedge"][0]
    edges = [[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 3], [0, 3], [1, 4], [2, 5]]
    domain = read(abaqus_mesh(np.vstack([corners, corners[edges].mean(axis=1)]), [range(15)], "C3D15"))
    problem = nl.Problem(domain, nl.ConstantKernel(0.28), boundary=lambda x: x[:, 2])
    nl.solve(problem, nl.Meshfree(0.1)).write(f"a{suffix}", mesh=domain)
    written = nl.read_points(f"a{suffix}")
    np.testing.assert_allclose(written.data["mean"], written.points[:, 2], atol=1e-6)
