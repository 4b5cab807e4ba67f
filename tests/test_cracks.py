"""Cracks, and the parts that they cut off."""

import meshio
import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, POINTS, SQUARE, UNIT, cube, flow_cell, l2, lattice, order, solved, surface


def across(dim, at, resistance=np.inf):
    """A crack right through the unit cube, normal to x."""
    others = {1: [[]], 2: [[0], [1]], 3: [[0, 0], [1, 0], [1, 1], [0, 1]]}[dim]
    return nl.Crack([[at, *rest] for rest in others], resistance)


def crack_error(degrees, points, h, centre):
    turn = np.exp(1j * np.radians(degrees))

    def exact(x):
        z = ((x - centre) @ [1, 1j]) / turn
        return (np.sqrt(z - 0.5) * np.sqrt(z + 0.5)).imag

    crack = nl.Crack(centre + np.outer([-0.5, 0.5], [turn.real, turn.imag]))
    result = solved(SQUARE, h, boundary=surface(exact), cracks=[crack], points=points)
    return l2(result, result.mean - exact(result.points))


@pytest.mark.slow
@pytest.mark.parametrize("points", ["lattice", "cloud"])
@pytest.mark.parametrize("degrees", [0, 30])
def test_an_insulated_crack_in_a_uniform_gradient(degrees, points):
    """A tip is placed to within a cell, so the error depends on where in its cell it lies. That is averaged out."""
    centres = np.random.default_rng(0).uniform(-0.1, 0.1, (8, 2))
    errors = [np.mean([crack_error(degrees, points, 1 / n, centre) for centre in centres]) for n in (16, 32, 64)]
    assert order(errors) > 0.8


def test_a_crack_that_ends_on_the_cells_corners():
    assert order([crack_error(0, "centred", 1 / n, np.zeros(2)) for n in (8, 16, 32, 64)]) > 0.95


@pytest.mark.slow
def test_a_penny_crack():
    def exact(x):
        z = x[:, 2] / 0.5
        excess = np.sum(x**2, axis=1) / 0.25 - 1
        s = np.sqrt((excess + np.hypot(excess, 2 * z)) / 2) + 1e-300  # The oblate spheroidal coordinate.
        return x[:, 2] * (1 + 2 / np.pi * (1 / s - np.arctan(1 / s)))

    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    penny = nl.Crack(0.5 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
    box = nl.Box([-1] * 3, [1] * 3)
    results = [solved(box, 1 / n, boundary=surface(exact), cracks=penny, points="centred") for n in (6, 12, 24)]
    assert order([l2(result, result.mean - exact(result.points)) for result in results]) > 0.8


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_random_contact_resistances_in_series(dim, points):
    cracks = [across(dim, 0.43, lambda x, xi: xi[0]), across(dim, 0.75, 0.25)]
    data = {"boundary": flow_cell(dim), "cracks": cracks, "variables": [stats.uniform(0, 3)]}
    result = solved(cube(dim), 1 / 8 if dim == 3 else 1 / 20, 2.0, points=points, sampler=nl.TensorGrid(2), **data)
    np.testing.assert_allclose(result.flows["xmin"].values, 1 / (0.75 + result.nodes[:, 0]), rtol=1e-6)


def test_a_slanted_contact_is_exact_for_a_uniform_flux():
    normal, along = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])

    def exact(x):
        return x @ normal + 1.5 * (x @ normal > 0.05)

    crack = nl.Crack([0.05 * normal - 2 * along, 0.05 * normal + 2 * along], 1.5)
    result = solved(DISK, 1 / 16, boundary=surface(exact), cracks=crack, options={"flux": True})
    assert abs(result.mean - exact(result.points))[result.interior].max() < 1e-6
    assert abs(result.flux_mean + normal).max() < 1e-6


@pytest.mark.parametrize("points", POINTS)
def test_no_bond_interpolation_or_cell_crosses(points):
    zigzag = nl.Crack([[0.4, 0], [0.5, 0.5], [0.3, 0.6], [0.5, 1.2]])
    branch = nl.Crack([[0.2, 0.3], [0.8, 0.2]])
    result = solved(UNIT, 0.05, boundary=flow_cell(2), cracks=[zigzag, branch], points=points)
    assert result.flows["xmin"].mean == pytest.approx(0, abs=1e-7)
    probes = [[0.44, 0.21], [0.445, 0.21], [0.49, 0.49], [0.502, 0.5]]
    np.testing.assert_allclose(result.interpolate(result.mean, probes), [1, 0, 1, 0], atol=1e-7)
    result.write("cracked.vtu")
    mesh = meshio.read("cracked.vtu")
    assert max(np.ptp(mesh.point_data["mean"][block.data], axis=1).max() for block in mesh.cells) < 1e-7
    result.save("cracked.npz")
    assert nl.load_result("cracked.npz").interpolate(result.mean, probes) == pytest.approx([1, 0, 1, 0], abs=1e-7)


@pytest.mark.parametrize(("resistance", "flow"), [(np.inf, 0), (1.0, 1 / 3)])
def test_a_crack_between_the_last_point_and_a_film(resistance, flow):
    walls = flow_cell(2) | {"xmax": nl.Robin(1.0)}
    result = solved(UNIT, 0.05, boundary=walls, cracks=across(2, 0.98, resistance), points="centred")
    assert result.flows["xmin"].mean == pytest.approx(flow, abs=1e-7)


def test_a_crack_from_corner_to_corner_through_the_points():
    result = solved(UNIT, 0.05, boundary=flow_cell(2), cracks=nl.Crack([[0, 0], [1, 1]]))
    assert result.flows["xmin"].mean == pytest.approx(0, abs=1e-7)


def test_the_joint_of_two_contacts_counts_once():
    halves = [nl.Crack([[0.43, end], [0.43, 0.525]], 1.0) for end in (0, 1)]
    result = solved(UNIT, 0.05, boundary=flow_cell(2), cracks=halves, points="centred")
    assert result.flows["xmin"].mean == pytest.approx(0.5)


LOOP = nl.Crack([[0.31, 0.31], [0.69, 0.31], [0.69, 0.69], [0.31, 0.69], [0.31, 0.31]])


@pytest.mark.parametrize("points", POINTS)
def test_an_island_is_reported_and_acts_as_a_hole(points):
    with pytest.warns(nl.NlframeWarning, match="cut off .* from all Dirichlet data"):
        result = solved(UNIT, 0.02, boundary=flow_cell(2), cracks=LOOP, points=points)
    hole = solved(UNIT - nl.Box([0.31, 0.31], [0.69, 0.69]), 0.02, boundary=flow_cell(2))
    assert result.flows["xmin"].mean == pytest.approx(hole.flows["xmin"].mean, rel=0.04)
    assert not result.interior[(abs(result.points - 0.5) < 0.18).all(axis=1)].any()
    assert result.interpolate(result.mean, [[0.5, 0.5], [0.325, 0.5]]).tolist() == [0, 0]


def test_a_heated_island_has_no_steady_state_but_warms_up_in_time():
    data = {"boundary": surface(0.0), "cracks": LOOP, "source": 3.0}
    with pytest.raises(nl.InputError, match="cut off.*no steady state"):
        solved(UNIT, 0.05, **data)
    result = solved(UNIT, 0.05, initial=1.0, options={"times": [2]}, **data)
    assert result.interpolate(result.mean[0], [[0.5, 0.5]]) == pytest.approx(7)
    result = solved(UNIT, 0.05, reaction=2.0, **data)
    assert result.interpolate(result.mean, [[0.5, 0.5]]) == pytest.approx(1.5)


def two_halves(doubled):
    """The unit square of 2 x 2 cells. Its line x = 0.5 is named, or its lower half has doubled nodes."""
    points = np.column_stack([np.vstack([lattice([0, 0], [1, 1], 0.5), [0.5, 0]]), np.zeros(10)])
    quads = [[0, 3, 4, 1], [1, 4, 5, 2], [9 if doubled else 3, 6, 7, 4], [4, 7, 8, 5]]
    lines = [[0, 1], [1, 2], [6, 7], [7, 8]] + ([] if doubled else [[3, 4], [4, 5]])
    tags = [[1, 1, 2, 2, 3, 3][: len(lines)], [4] * 4]
    names = {"xmin": [1, 1], "xmax": [2, 1], "body": [4, 2]} | ({} if doubled else {"joint": [3, 1]})
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    mesh = meshio.Mesh(points, [("line", lines), ("quad", quads)], cell_data=data, field_data=names)
    meshio.write("halves.msh", mesh, file_format="gmsh22", binary=True)
    return nl.read_domain("halves.msh")


def test_a_meshs_inner_boundary_as_a_contact():
    body = two_halves(doubled=False)
    result = solved(body, 0.06, boundary=flow_cell(2), cracks=body.crack("joint", 3.0))
    assert result.flows["xmin"].mean == pytest.approx(0.25, rel=1e-6)


def test_a_meshs_doubled_seam_as_a_crack():
    with pytest.warns(nl.NlframeWarning, match="seam"):
        body = two_halves(doubled=True)
    cracks = (body.crack("seam"), nl.Crack([[0.5, 0], [0.5, 0.5]]))
    result, drawn = (solved(body, 1 / 64, boundary=flow_cell(2), cracks=c, points="centred") for c in cracks)
    np.testing.assert_allclose(result.mean, drawn.mean, atol=1e-8)
    assert 0.5 < result.flows["xmin"].mean < 0.9


@pytest.mark.parametrize(
    ("cracks", "message"),
    [
        (lambda: nl.Crack([[2, 0], [3, 1]]), "outside the body.*units"),
        (lambda: nl.Crack([[0, 0], [1, 0]]), "outside the body"),
        (lambda: nl.Crack(0.5), "not 2-D"),
        (lambda: nl.Crack([[0.5, 0.5]]), "two or more"),
        (lambda: nl.Crack([[0.5, 0.5], [0.5, 0.5]]), "no (length|size|extent)"),
        (lambda: [[[0, 0], [1, 1]]], "Crack"),
        (lambda: across(2, 0.5, -1.0), "cannot be negative"),
        (lambda: across(2, 0.5, lambda x: x[:, 1] - 0.5), "cannot be negative"),
        (lambda: nl.Crack([[0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 1, 0]]), "plane polygon"),
    ],
)
def test_a_bad_crack_is_refused(cracks, message):
    with pytest.raises(nl.InputError, match=message):
        solved(UNIT, 0.1, cracks=cracks())


def test_cracks_too_near_a_wall_are_warned_of():
    with pytest.warns(nl.NlframeWarning, match="ends within a cell"):
        solved(UNIT, 0.05, boundary=flow_cell(2), cracks=[nl.Crack([[0.43, 0], [0.43, 0.98]])], points="centred")
    heated = flow_cell(2) | {"xmax": nl.Flux(1.0)}
    with pytest.warns(nl.NlframeWarning, match="passes it unhindered"):
        solved(UNIT, 0.05, boundary=heated, cracks=[nl.Crack([[0.99, 0], [0.99, 1]])], points="centred")


def test_a_well_on_a_crack_is_refused():
    with pytest.raises(nl.InputError, match="lies on a crack"):
        solved(UNIT, 0.05, source=nl.PointSource([0.43, 0.5], 1.0), cracks=[nl.Crack([[0.43, 0.2], [0.43, 0.8]])])


def test_a_well_in_a_pore_is_warned_of_in_time():
    data = {"source": nl.PointSource([0.5, 0.9], 1.0), "initial": 0.0, "options": {"times": [0.1]}}
    with pytest.warns(nl.NlframeWarning, match="lies in a pore"):
        solved(UNIT, 0.05, lambda x: 1.0 * (x[:, 1] < 0.75), interfaces="sharp", **data)


def test_a_resumed_study_repeats_the_warnings_of_its_solves(tmp_path):
    def sometimes_porous(x, xi):
        return np.where(x[:, 1] > 0.75, 1.0 * (xi[0] > 0.5), 1.0)

    data = {"variables": [stats.uniform()], "sampler": nl.MonteCarlo(8), "options": {"checkpoint": tmp_path}}
    for resumed in (0, 8):
        with pytest.warns(nl.NlframeWarning, match="For some values of xi"):
            result = solved(UNIT, 0.05, sometimes_porous, boundary=flow_cell(2), **data)
        assert result.statistics["resumed"] == resumed
