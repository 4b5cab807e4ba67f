"""Domains from shapes and from meshes."""

import pickle

import meshio
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import Delaunay

import nlframe as nl
from tests.helpers import DATA, DISK, ROOT, UNIT, l2, lattice, order, surface, write_annulus

RANDOM = np.random.default_rng(0).uniform(-0.5, 1.5, (4000, 3))
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1], [0.5] * 3])
SIDES = np.array([[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
SKIN = np.vstack([SIDES[:, :3], SIDES[:, [0, 2, 3]]])


def written(name, points, cells, **data):
    meshio.write(name, meshio.Mesh(np.asarray(points, dtype=float), cells, **data))
    return nl.read_domain(name)


def test_set_operations():
    x, ball = RANDOM[:, :2], nl.Ball([1, 1], 0.5)
    a, b = UNIT.contains(x), ball.contains(x)
    for domain, expected in ((UNIT | ball, a | b), (UNIT & ball, a & b), (UNIT - ball, a & ~b)):
        assert np.array_equal(domain.contains(x), expected)
        feet = domain.project(x[~expected])
        assert abs(domain.signed_distance(feet)).max() < 1e-8


@pytest.mark.parametrize("boundary", [0.0, surface(0.0)])
def test_an_l_shape_is_the_same_however_it_is_built(boundary):
    shapes = [
        nl.Polygon([[0, 0], [0, 1], [0.5, 1], [0.5, 0.5], [1, 0.5], [1, 0], [0, 0]]),
        nl.Box([0, 0], [1, 0.5]) | nl.Box([0, 0.5], [0.5, 1]),
        UNIT - nl.Box([0.5, 0.5], [1, 1]),
        UNIT - nl.Box([0.5, 0.5], [2, 2]),
    ]
    results = [
        nl.solve(nl.Problem(s, nl.ConstantKernel(0.14), source=1.0, boundary=boundary), nl.Meshfree(0.05))
        for s in shapes
    ]
    for result in results:
        assert result.interior.sum() == 19 * 19 - 100
        # Beyond the inner corner two faces are equally near, and the shapes may choose differently.
        np.testing.assert_allclose(result.mean, results[0].mean, atol=1e-9 if boundary == 0 else 1e-3)


@pytest.mark.parametrize(
    ("dim", "cells"),
    [
        (1, [("line", [[0, 1]])]),
        (2, [("quad", [[0, 3, 2, 1]])]),
        (2, [("triangle", [[0, 1, 2], [0, 3, 2]])]),
        (3, [("hexahedron", [range(8)])]),
        (3, [("wedge", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]])]),
        (3, [("tetra", np.column_stack([SKIN, [8] * 12]))]),
        (3, [("pyramid", np.column_stack([SIDES[1:], [8] * 5])), ("tetra", [[0, 1, 2, 8], [0, 2, 3, 8]])]),
        (3, [("triangle", SKIN)]),
    ],
)
def test_every_kind_of_cell_gives_a_true_distance(dim, cells):
    domain = written("cube.vtu", np.vstack([CUBE, [9, 9, 9]]), [(kind, np.array(nodes)) for kind, nodes in cells])
    x = np.vstack([RANDOM[:, :dim], lattice([-0.5] * dim, [1.5] * dim, 0.25)])
    assert (domain.dim, domain.volume) == (dim, pytest.approx(1))
    np.testing.assert_allclose(domain.signed_distance(x), nl.Box([0] * dim, [1] * dim).signed_distance(x), atol=1e-13)


@pytest.mark.parametrize("kind", ["triangle6", "tetra10"])
def test_second_order_cells_follow_their_mid_edge_nodes(kind):
    if kind == "triangle6":
        domain = written("a.vtu", [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.7, 0.7], [0, 0.5]], [(kind, [range(6)])])
        assert domain.volume == pytest.approx(0.7)
    else:
        corners = np.vstack([np.zeros(3), np.eye(3)])
        middles = corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)
        middles[1] = 0.6, 0.6, 0
        domain = written("a.vtu", np.vstack([corners, middles]), [(kind, [range(10)])])
        assert domain.contains([[0.55, 0.55, 0.01], [0.65, 0.65, 0.01]]).tolist() == [True, False]


@pytest.mark.parametrize("name", ["shell.stl", "shell.obj"])
def test_a_closed_surface_with_a_cavity(name):
    domain = written(name, np.vstack([CUBE, 0.25 + CUBE / 2]), [("triangle", np.vstack([SKIN, SKIN + 9]))])
    assert domain.volume == pytest.approx(7 / 8)
    expected = nl.Box([0] * 3, [1] * 3) - nl.Box([0.25] * 3, [0.75] * 3)
    np.testing.assert_allclose(domain.signed_distance(RANDOM), expected.signed_distance(RANDOM), atol=1e-13)


def test_an_open_surface_is_refused():
    with pytest.raises(nl.InputError, match=r"open.stl is an open surface: the triangle at \("):
        written("open.stl", CUBE, [("triangle", SKIN[1:])])


def test_parts_that_touch_are_joined_or_refused():
    square = CUBE[:4, :2]
    with pytest.warns(nl.NlframeWarning, match="2 doubled nodes on an inner seam"):
        joined = written("a.vtu", np.vstack([square, square + [1, 0]]), [("quad", [range(4), range(4, 8)])])
    assert joined.signed_distance([[1, 0.5]]) == pytest.approx(-0.5)
    with pytest.raises(nl.InputError, match="without sharing nodes"):
        written("b.vtu", np.vstack([square, square + [1, 0.3]]), [("quad", [range(4), range(4, 8)])])


@pytest.mark.parametrize("name", ["partly_tagged.msh", "partly_tagged_binary.msh"])
def test_gmsh_files_with_untagged_elements(name, capfd):
    domain = nl.read_domain(DATA / name)
    assert (domain.volume, domain.boundaries, domain.regions) == (pytest.approx(2), ("left",), ("tagged",))
    assert domain.in_region("tagged", np.array([[0.5, 0.5], [1.5, 0.5], [-1, 0.5]])).tolist() == [True, False, True]
    assert capfd.readouterr() == ("", "")


def test_a_mesh_domain_can_be_pickled():
    domain = nl.read_domain(DATA / "partly_tagged.msh")
    assert pickle.loads(pickle.dumps(domain)).signed_distance([[0.5, 0.25]]) == pytest.approx(-0.25)


def test_abaqus_node_and_element_sets(tmp_path):
    nodes = "\n".join(f"{k + 1}, {x}, {y}" for k, (x, y) in enumerate(lattice([0, 0], [2, 1], 1)))
    text = f"*Node\n{nodes}\n*Element, type=CPS4R\n1, 1, 3, 4, 2\n2, 3, 5, 6, 4\n"
    text += "*Nset, nset=Hot\n1, 2\n*Elset, elset=Soft\n2\n"
    (tmp_path / "bar.inp").write_text(text.replace("\n", "\r\n"), encoding="utf-16", newline="")
    domain = nl.read_domain("bar.inp")
    assert (domain.boundaries, domain.regions) == (("Hot",), ("Soft",))
    assert domain.on_boundary("Hot", np.array([[0, 0.5], [2, 0.5]])).tolist() == [True, False]


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".vtk", ".off", ".ply", ".stl", ".xdmf", ".mesh"])
def test_truncated_and_foreign_files_neither_exit_nor_print_nor_hang(suffix, tmp_path, capfd):
    path = tmp_path / f"cut{suffix}"
    if suffix == ".msh":
        path.write_bytes((ROOT / "examples" / "part.msh").read_bytes())
    else:
        meshio.write(path, meshio.Mesh(CUBE, [("triangle", SKIN)]))
    whole = path.read_bytes()
    capfd.readouterr()
    for contents in (b"", b"hello\n", *(whole[: int(share * len(whole))] for share in (0.02, 0.1, 0.5, 0.9))):
        path.write_bytes(contents)
        with pytest.raises(nl.InputError, match=path.name):
            nl.read_domain(path)
    with pytest.raises(nl.InputError, match="does not exist"):
        nl.read_domain("missing.msh")
    assert capfd.readouterr() == ("", "")


def test_the_annulus_converges_to_the_logarithm():
    domain, errors = nl.read_domain(write_annulus("ring.msh", 6000, 2)), []
    assert (domain.boundaries, set(domain.regions)) == (("inner", "outer"), {"upper", "lower"})
    for h in (1 / 80, 1 / 160, 1 / 320):
        problem = nl.Problem(
            domain, nl.ConstantKernel(2.8 * h), boundary={"inner": surface(0.0), "outer": surface(1.0)}
        )
        result = nl.solve(problem, nl.Meshfree(h))
        errors.append(l2(result, result.mean - np.log(4 * np.linalg.norm(result.points, axis=1)) / np.log(4)))
    assert order(errors) > 1.9
    assert errors[0] < 1e-3


class Constant(nl.Coefficient):
    variables = (stats.uniform(1, 1),)

    def bond(self, x, y, xi):
        return xi[0]


@pytest.mark.parametrize("two_point", [False, True])
def test_random_coefficients_by_region(two_point):
    """Two bars in series. The first has a uniform on (1, 2), the second a = 3, and a unit flux runs through."""
    domain = nl.read_domain(DATA / "partly_tagged.msh")
    coefficient, variables = (Constant(), []) if two_point else (lambda x, xi: xi[0], Constant.variables)
    ends = {"left": surface(1.0), "rest": nl.Flux(lambda x: -1.0 * (x[:, 0] > 2 - 1e-9))}
    problem = nl.Problem(
        domain, nl.ConstantKernel(2.8 / 40), {"tagged": coefficient, "rest": 3.0}, boundary=ends, variables=variables
    )
    result = nl.solve(problem, nl.Meshfree(1 / 40, centered=True), nl.TensorGrid(4))
    expected = 1 - np.log(2) * np.array([0.5, 1]) - [0, 0.5 / 3]
    np.testing.assert_allclose(result.interpolate(result.mean, [[0.5, 0.5], [1.5, 0.5]]), expected, atol=5e-3)


def test_cells_give_a_cloud_its_volumes():
    points = RANDOM[:300, :2][DISK.contains(RANDOM[:300, :2])]
    domain = written("cloud.vtu", points, [("triangle", Delaunay(points).simplices)])
    assert nl.read_points("cloud.vtu").volumes.sum() == pytest.approx(domain.volume)
