"""Walls that do not fit the lattice: corners, holes, joints, slits and fins."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import nlframe as nl
from examples.paper import walls
from tests.bodies import TurnedBox, Unseen, matrix_of, random_axes, star, turn, turned_box, turned_brick
from tests.helpers import DISK, UNIT, lattice, order, surface

INSULATED = nl.Flux(0.0)
ENDS = {"xmin": surface(1.0), "xmax": surface(0.0), "rest": INSULATED}


def solve(domain, n, boundary, coefficient=1.0, centered=False, rtol=1e-8, **data):
    problem = nl.Problem(domain, nl.ConstantKernel(2.8 / n), coefficient, boundary=boundary, **data)
    return nl.solve(problem, nl.Meshfree(1 / n, centered=centered), rtol=rtol)


def assert_sound(problem, scheme, volume, tolerance):
    """For data between 0 and 1, and no source."""
    matrix, result = matrix_of(problem, scheme), nl.solve(problem, scheme)
    assert abs(matrix - matrix.T).max() <= 1e-13 * abs(matrix).max()
    assert (matrix - sparse.diags_array(matrix.diagonal())).max() <= 0
    flows = np.array([flow.mean for flow in result.flows.values()])
    assert abs(flows.sum()) < 1e-6 * abs(flows).sum()
    assert result.imbalance < 1e-6
    assert -1e-7 < result.mean.min() < result.mean.max() < 1 + 1e-7
    assert result.volumes.sum() == pytest.approx(volume, rel=tolerance)
    assert np.array_equal(result.interior, result.volumes > 0)
    assert problem.domain.signed_distance(result.points[result.interior]).max() < 1e-9


def two_materials(rng, centre):
    normal, contrast = rng.normal(size=len(centre)), 10 ** rng.uniform(0, 6)
    return lambda x: np.where((x - centre) @ normal > 0, contrast, 1.0)


@pytest.mark.parametrize("seed", range(45))
def test_random_polygons_are_symmetric_balanced_and_bounded(seed):
    rng = np.random.default_rng(seed)
    centre, h = rng.uniform(-1, 1, 2), 1 / rng.integers(10, 24)
    body = star(rng, centre, 1, rng.integers(5, 13))
    hole = [None, star(rng, centre, 0.3, 5), nl.Ball(centre, 0.25)][seed % 3]
    boundary = {
        "edge0": surface(0.0),
        "edge2": [surface(1.0), surface(1.0), 1.0][rng.integers(3)],
        "edge3": [INSULATED, surface(lambda x: 0.5 + 0.5 * np.sin(3 * x[:, 0])), surface(0.5)][rng.integers(3)],
        "rest": INSULATED,
    }
    kernel = nl.ConstantKernel(rng.uniform(2.3, 4) * h)
    problem = nl.Problem(body - hole if hole else body, kernel, two_materials(rng, centre), boundary=boundary)
    volume = body.volume - (hole.volume if hole else 0)
    assert_sound(problem, nl.Meshfree(h), volume, 1e-5 if seed % 3 == 2 else 1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_random_solids_are_symmetric_balanced_and_bounded(seed):
    rng = np.random.default_rng(seed)
    axes, sides = random_axes(rng), rng.uniform(0.8, 1.2, 3)
    brick = turned_brick(axes, sides) if seed % 2 else TurnedBox(axes, sides)
    centre = sides / 2 @ axes
    hole = nl.Box(centre - 0.17, centre + 0.15) if seed % 3 else nl.Ball(centre, 0.25)
    problem = nl.Problem(brick - hole, nl.ConstantKernel(0.26), two_materials(rng, centre), boundary=ENDS)
    assert_sound(problem, nl.Meshfree(0.1), sides.prod() - hole.volume, 1e-9 if seed % 3 else 2e-4)


@pytest.mark.parametrize("degrees", [17, 30, 45, 0.4, 211])
@pytest.mark.parametrize("given", ["", "left", "left right", "left top", "collar"])
@pytest.mark.parametrize("traced", [False, True])
def test_a_linear_solution_and_its_flows_are_exact_on_a_turned_box(degrees, given, traced):
    axes, slope = turn(degrees), np.array([0.7, -1.1])
    domain = TurnedBox(axes, [1, 0.5]) if traced else turned_box(degrees, offset=(0.31, -0.4))
    names = domain.boundaries if traced else ["edge3", "edge1", "edge0", "edge2"]
    fluxes = 2 * np.array([-axes[0], axes[0], -axes[1], axes[1]]) @ slope
    conditions = [
        surface(lambda x: x @ slope) if side in given else nl.Flux(flux)
        for side, flux in zip(("left", "right", "bottom", "top"), fluxes)
    ]
    if given == "collar":
        conditions[0] = nl.Dirichlet(lambda x: x @ slope)
    result = solve(domain, 16, dict(zip(names, conditions)), 2.0, rtol=1e-12)
    error = (result.mean - result.points @ slope)[result.interior]
    assert (abs(error).max() if given else np.ptp(error)) < 1e-8
    np.testing.assert_allclose([result.flows[name].mean for name in names], fluxes * [0.5, 0.5, 1, 1], atol=1e-7)


@pytest.mark.parametrize("traced", [False, True])
def test_a_linear_solution_is_exact_in_a_turned_brick(traced):
    axes, sides = random_axes(np.random.default_rng(1)), [1, 0.5, 0.7]
    result = solve(TurnedBox(axes, sides) if traced else turned_brick(axes, sides), 10, ENDS, rtol=1e-12)
    assert abs(result.mean - 1 + result.points @ axes[0])[result.interior].max() < 1e-8
    assert result.flows["xmin"].mean == pytest.approx(0.35, abs=1e-8)


# The errors of the same cases with fitted mirror images, which the cut cells must not exceed.
@pytest.mark.parametrize(
    ("case", "fitted"),
    [
        (walls.CASES["Annulus, flux on the hole"], [2.09e-3, 5.43e-4, 1.36e-4, 3.31e-5]),
        (walls.polygon_case(turned_box(30, (1, 1), (0.013, 0.02)), *[None] * 4), [1.5e-3, 3.8e-4, 9.7e-5, 2.53e-5]),
        (walls.CASES["The same, surface data on two opposite edges"], [2.35e-3, 5.8e-4, 1.39e-4, 3.47e-5]),
        pytest.param(
            walls.CASES["Shell in 3-D, flux on the hole"], [8.54e-4, 4.73e-4, 2.05e-4, 1.16e-4], marks=pytest.mark.slow
        ),
    ],
)
def test_second_order_with_no_larger_errors(case, fitted):
    errors, _ = case.errors()
    assert -np.polyfit(np.log(case.divisions), np.log(errors), 1)[0] > 1.9
    assert (errors < fitted).all()


@pytest.mark.parametrize("degrees", [0, 17, 30])
@pytest.mark.parametrize("contrast", [1, 1e2, 1e4, 1e8])
def test_two_materials_in_series(degrees, contrast):
    axes = turn(degrees)
    result = solve(
        turned_box(degrees, (1, 0.507)),
        64,
        {"edge3": surface(0.0), "edge1": nl.Flux(1.0), "rest": INSULATED},
        lambda x: np.where(x @ axes[0] > 0.5, contrast, 1.0),
        centered=True,
    )
    assert result.interpolate(result.mean, [0.9, 0.25] @ axes)[0] == pytest.approx(0.5 + 0.4 / contrast, rel=0.03)
    assert result.flows["edge3"].mean == pytest.approx(-0.507, rel=1e-4)


@pytest.mark.parametrize("contrast", [1e4, 1e8])
def test_the_flow_from_a_wall_on_a_good_conductor(contrast):
    boundary = {"edge3": surface(0.0), "edge1": surface(1.0), "rest": INSULATED}
    result = solve(turned_box(30), 64, boundary, lambda x: np.where(x @ turn(30)[0] > 0.5, contrast, 1.0))
    assert result.flows["edge1"].mean == pytest.approx(1, rel=0.03)
    assert result.flows["edge1"].mean == pytest.approx(-result.flows["edge3"].mean, rel=1e-3)


def bilinear_conductance(body, n):
    """Of the part of the unit square that is in the body, between x = 1 and y = 1, by finite elements."""
    nodes = lattice([0, 0], [1, 1], 1 / n)
    cells = np.flatnonzero(body.contains(nodes + 0.5 / n))[:, None] + [0, n + 1, n + 2, 1]
    element = np.array([np.roll([4, -1, -2, -1], k) for k in range(4)]) / 6
    entries = np.tile(element.ravel(), len(cells)), (np.repeat(cells, 4), np.tile(cells, 4).ravel())
    matrix = sparse.csr_array(entries, shape=(len(nodes),) * 2)
    u, free = 1.0 * (nodes[:, 0] > 1 - 1e-9), np.intersect1d(cells, np.flatnonzero(nodes.max(axis=1) < 1 - 1e-9))
    u[free] = spsolve(matrix[free][:, free].tocsc(), -(matrix @ u)[free])
    return u @ matrix @ u


def test_an_l_shapes_conductance_converges_to_that_of_finite_elements():
    corners = np.array([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]])
    coarse, fine = (bilinear_conductance(nl.Polygon(corners), n) for n in (64, 128))
    limit = fine + (fine - coarse) / (2 ** (4 / 3) - 1)  # The inner corner makes the order 4/3.
    ends = {"edge1": surface(1.0), "edge4": surface(0.0), "rest": INSULATED}
    for degrees in (0, 23):
        body = nl.Polygon(corners @ turn(degrees))
        errors = [abs(solve(body, n, ends).flows["edge1"].mean / limit - 1) for n in (16, 32, 64, 128)]
        assert order(errors) > 1
        assert errors[-1] < 1e-3


def obstacle(width, middle=0.5):
    return nl.Box([middle - width / 2, 0.25], [middle + width / 2, 0.75])


@pytest.mark.parametrize(("width", "n", "flow"), [(0.125, 32, 0.730), (3 / 64, 64, 0.778)])
def test_the_flow_past_a_hole_and_a_slit(width, n, flow):
    result = solve(UNIT - obstacle(width), n, ENDS)
    assert (result.flows["xmin"].mean, -result.flows["xmax"].mean) == pytest.approx((flow, flow), rel=0.01)


@pytest.mark.parametrize("width", [0.004, 1e-6])
def test_a_slit_between_the_points_keeps_its_walls(width):
    with pytest.warns(nl.NlframeWarning, match="narrower than the spacing. Its walls are kept"):
        result = solve(UNIT - obstacle(width, 0.508), 64, ENDS)
    assert result.flows["xmin"].mean == pytest.approx(0.81, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*narrower than the spacing")
@pytest.mark.parametrize("width", [0.02, 0.3, 1.2, 2.4])
@pytest.mark.parametrize("degrees", [0, 20, 35])
def test_nothing_crosses_a_gap_and_each_wall_heats_its_own_side(width, degrees):
    """Two bodies face each other across `width` spacings. One is heated through that wall."""
    axes, gap = turn(degrees), width / 20
    cut = turned_box(degrees, (gap, 4), [0.513, 0.5] - 2 * axes[1])
    heater = nl.Flux(lambda x: 1.0 * (abs((x - [0.513, 0.5]) @ axes[0]) < 1e-9))
    result = solve(UNIT - cut, 20, {"xmin": surface(0.0), "xmax": surface(0.0), "rest": heater})
    assert result.flows["xmin"].mean == pytest.approx(-1 / axes[0, 0], rel=1e-4)
    across = [0.513, 0.5] + np.outer([0, gap], axes[0])
    heated, cold = result.interpolate(result.mean, across)
    assert heated > 0.3
    assert abs(cold) + abs(result.flows["xmax"].mean) < 1e-6


def test_a_thin_slit_with_dirichlet_walls_holds_both_sides():
    boundary = {"xmin": surface(1.0), "xmax": surface(3.0), "ymin": INSULATED, "ymax": INSULATED, "rest": surface(0.0)}
    with pytest.warns(nl.NlframeWarning, match="narrower than the spacing"):
        result = solve(UNIT - nl.Box([0.51, -1], [0.52, 2]), 16, boundary)
    assert [result.flows[name].mean for name in ("xmin", "xmax")] == pytest.approx([1 / 0.51, 3 / 0.48], rel=1e-6)


@pytest.mark.parametrize("degrees", [0, 25])
@pytest.mark.parametrize("thickness", [0.01, 0.08])
def test_a_fin_conducts_by_its_own_thickness(degrees, thickness):
    along = turn(degrees)[0]
    block = turned_box(degrees, (0.3, 0.4), -0.3 * along - 0.2 * turn(degrees)[1])
    fin = turned_box(degrees, (1, thickness), 0.013 * turn(degrees)[1])
    tip = nl.Flux(lambda x: 1.0 * (x @ along > 1 - 1e-9))
    result = solve(block | fin, 20, {"rest": tip, "edge3": surface(0.0)})
    first, second = result.interpolate(
        result.mean, np.outer([0.3, 0.8], along) + (0.013 + thickness / 2) * turn(degrees)[1]
    )
    assert second - first == pytest.approx(0.5, rel=0.02)
    assert result.volumes.sum() == pytest.approx(0.12 + thickness)


def test_what_cannot_be_resolved_is_warned_of():
    with pytest.warns(nl.NlframeWarning, match=r"Near \(0.5\d*, 0\.\d+\) .* too fine to trace"):
        solve(Unseen(UNIT - obstacle(1e-5, 0.508)), 16, surface(0.0))
    with pytest.warns(nl.NlframeWarning, match="bonds reach across it"):
        solve(UNIT - obstacle(0.01, 0.53), 16, 0.0)
    with pytest.warns(nl.NlframeWarning, match="holds no point"):
        solve(UNIT | nl.Box([1, 0.51], [2, 0.53]), 16, surface(0.0))


def test_a_slit_in_a_users_signed_distance_is_traced():
    body = UNIT - obstacle(0.004, 0.508)
    data = nl.Flux(lambda x: 1.0 * (x[:, 0] < 1e-9) - 1.0 * (x[:, 0] > 1 - 1e-9))
    with pytest.warns(nl.NlframeWarning, match="Its walls are kept"):
        exact, traced = (solve(domain, 32, data) for domain in (body, Unseen(body)))
    np.testing.assert_allclose(traced.mean, exact.mean, atol=1e-6)


@pytest.mark.parametrize(("contrast", "arguments"), [(1e2, {"time_step": 0.01}), (1e4, {"time_step": 0.01}), (1e4, {})])
def test_an_insulated_disk_of_two_materials_keeps_its_total(contrast, arguments):
    problem = nl.Problem(
        DISK,
        nl.ConstantKernel(0.14),
        lambda x: np.where(x @ [1, 0.3] > 0.1, contrast, 1.0),
        boundary=INSULATED,
        initial=lambda x: (x[:, 0] + 1) / 2,
    )
    result = nl.solve(problem, nl.Meshfree(0.05), times=[0, 0.1, 1], **arguments)
    totals = result.mean @ result.volumes
    np.testing.assert_allclose(totals, totals[0], rtol=1e-8)
    assert totals[0] == pytest.approx(np.pi / 2, rel=1e-4)
    assert 0 < result.mean[1:].min() < result.mean[1:].max() < 1


def test_walls_between_the_points_in_1d():
    boundary = {"xmin": surface(1.0), "xmax": nl.Flux(3.0)}
    result = solve(nl.Box(0.013, 0.977), 20, boundary, 2.0, rtol=1e-12)
    np.testing.assert_allclose((result.mean - 1.5 * (result.points[:, 0] - 0.013))[result.interior], 1, atol=1e-10)
    assert (result.volumes.sum(), result.flows["xmin"].mean) == pytest.approx((0.964, -3))


class Product(nl.Coefficient):
    def bond(self, x, y, xi):
        return 1 + (x * y).sum(axis=1) ** 2


@pytest.mark.parametrize("domain", [UNIT, nl.Box([0, 0], [1, 1.02])])
def test_a_symmetric_two_point_coefficient_conserves(domain):
    problem = nl.Problem(domain, nl.ConstantKernel(0.28), Product(), boundary=ENDS)
    matrix = matrix_of(problem, nl.Meshfree(0.1))
    assert abs(matrix - matrix.T).max() < 1e-13 * matrix.max()


class Fading(nl.Coefficient):
    def bond(self, x, y, xi):
        return np.exp(-20 * np.linalg.norm(y - x, axis=1))


@pytest.mark.parametrize(("degrees", "shift"), [(0, 0), (0, 0.01), (25, 0.01)])
def test_a_coefficient_of_the_bonds_length_conducts_alike_at_walls(degrees, shift):
    boundary = {"edge3": surface(0.0), "edge1": surface(1.0), "rest": INSULATED}
    result = solve(turned_box(degrees, (1, 1), (shift, shift)), 20, boundary, Fading(), rtol=1e-12)
    assert abs(result.mean - (result.points - shift) @ turn(degrees)[0])[result.interior].max() < 1e-8


@pytest.mark.parametrize("gap", [0, 0.005, 0.02])
def test_bodies_that_meet_corner_to_corner_do_not_conduct(gap):
    body = nl.Polygon([[0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5]]) | nl.Box([0.5 + gap] * 2, [1, 1])
    result = solve(body, 20, {"edge3": surface(1.0), "xmax": surface(0.0), "rest": INSULATED})
    assert abs(result.flows["xmax"].mean) < 1e-9


def test_a_dirichlet_patch_in_a_flux_wall():
    def flow(width):
        body = nl.Polygon([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0.5 + width / 2], [0, 0.5 - width / 2]])
        return solve(body, 40, {"edge4": surface(1.0), "edge1": surface(0.0), "rest": INSULATED}).flows["edge4"].mean

    assert flow(0.2) == pytest.approx(1 / (1 - np.log(np.sin(0.1 * np.pi)) / np.pi), rel=0.02)
    with pytest.warns(nl.NlframeWarning, match="'edge4' covers less than 2 spacings"):
        flow(0.002)


def test_a_region_that_holds_no_point_is_warned_of():
    class Layered(nl.Box):
        regions = ("glue",)

        def in_region(self, name, x):
            return abs(x[:, 0] - 0.52) < 0.01

    with pytest.warns(nl.NlframeWarning, match="'glue' holds no point"):
        solve(Layered([0, 0], [1, 1]), 20, ENDS, {"glue": 1e-3, "rest": 1.0})


def test_a_plot_fills_the_true_outline():
    body = turned_box(30, (1, 1)) - nl.Ball([0.2, 0.7], 0.25)
    (image,) = solve(body, 8, surface(0.0), source=1.0).plot("map.png").axes[0].images
    left, right, bottom, top = image.get_extent()
    np.testing.assert_allclose([[left, bottom], [right, top]], body.bounds, atol=1e-12)
    filled = np.mean(~image.get_array().mask) * (right - left) * (top - bottom)
    assert filled == pytest.approx(1 - np.pi / 16, rel=2e-3)
