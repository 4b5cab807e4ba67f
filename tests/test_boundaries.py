"""Dirichlet data on the surface, and fluxes."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import ANNULUS, DISK, UNIT, Smooth, jittered, l2, order, radial, surface, write_annulus

GIVEN = surface(Smooth.u)
WALLS = {name: Smooth.flux(normal) for name, normal in zip(UNIT.boundaries, ([-1, 0], [1, 0], [0, -1], [0, 1]))}
DIAGONAL = 0.5**0.5


def centered(h):
    return nl.Meshfree(h, centered=True)


def bare_cloud(domain):
    return lambda h: nl.Meshfree(points=jittered(domain, h, margin=0))


@pytest.mark.parametrize(
    ("domain", "boundary", "arguments"),
    [
        (UNIT, GIVEN, {}),
        (UNIT, GIVEN, {"scheme": centered}),
        (DISK, GIVEN, {}),
        (DISK, GIVEN, {"scheme": bare_cloud(DISK), "ratio": 3.5}),
        (UNIT - nl.Box([0.5, 0.5], [1, 1]), GIVEN, {}),
        (nl.Box(0, 1), {"xmin": GIVEN, "xmax": Smooth.flux([1])}, {}),
        (UNIT, WALLS | {"xmin": GIVEN}, {}),
        (UNIT, WALLS | {"xmin": GIVEN}, {"scheme": centered}),
        (UNIT, WALLS | {"xmin": Smooth.u, "ymax": GIVEN}, {}),
        (UNIT, WALLS, {"floating": True}),
    ],
)
def test_second_order(domain, boundary, arguments):
    assert order(Smooth.errors(domain, boundary, (16, 32, 64), **arguments)) > 1.9


def test_second_order_on_a_triangle():
    errors = Smooth.errors(nl.Polygon([[0, 0], [1, 0.1], [0.3, 0.9]]), GIVEN, (16, 32, 64, 128))
    assert order(errors[1:]) > 1.9
    assert (np.array(errors) < [7.38e-4, 1.56e-4, 3.52e-5, 8.4e-6]).all()  # Those of fitted mirror images.


def test_second_order_in_3d_with_edges_and_corners_of_every_kind():
    boundary = {
        "xmax": Smooth.flux([1, 0, 0]),
        "ymin": Smooth.flux([0, -1, 0]),
        "zmax": Smooth.flux([0, 0, 1]),
        "rest": GIVEN,
    }
    assert order(Smooth.errors(nl.Box([0] * 3, [1] * 3), boundary, (8, 16, 32))) > 1.9


@pytest.mark.parametrize(
    ("domain", "boundary", "arguments"),
    [
        (ANNULUS, {"inner": GIVEN, "outer": Smooth.flux(radial(1))}, {}),
        (ANNULUS, {"outer": Smooth.u, "inner": Smooth.flux(radial(-1))}, {}),
        (ANNULUS, {"inner": Smooth.flux(radial(-1)), "outer": Smooth.flux(radial(1))}, {"floating": True}),
        (ANNULUS, {"inner": GIVEN, "outer": Smooth.flux(radial(1))}, {"scheme": bare_cloud(ANNULUS), "ratio": 3.5}),
        (
            nl.Polygon([[0, -0.7], [0.7, 0], [0, 0.7], [-0.7, 0]]),
            {"edge0": GIVEN}
            | {f"edge{k}": Smooth.flux(DIAGONAL * np.array(n)) for k, n in enumerate([(1, 1), (-1, 1), (-1, -1)], 1)},
            {},
        ),
    ],
)
def test_flux_on_surfaces_that_cut_the_lattice(domain, boundary, arguments):
    assert order(Smooth.errors(domain, boundary, (16, 32, 64), **arguments)) > 1.7


def test_flux_on_a_mesh():
    domain = nl.read_domain(write_annulus("ring.msh", 2000, 1, inner=0.4))
    assert order(Smooth.errors(domain, {"inner": GIVEN, "outer": Smooth.flux(radial(1))}, (16, 32, 64))) > 1.7


def test_surface_data_and_the_material_are_read_on_the_body_alone():
    def on_circle(x):
        return np.where(abs(np.linalg.norm(x, axis=1) - 1) < 1e-9, x[:, 0], np.nan)

    def within(x):
        return np.where(np.linalg.norm(x, axis=1) < 1 + 1e-9, 2.0, np.nan)

    result = nl.solve(
        nl.Problem(DISK, nl.ConstantKernel(0.2), within, boundary=surface(on_circle)), nl.Meshfree(0.07), rtol=1e-12
    )
    assert l2(result, result.mean - result.points[:, 0]) < 1e-7
    assert abs(result.mean).max() <= 1


def test_a_random_flux_into_a_random_bar():
    problem = nl.Problem(
        UNIT,
        nl.ConstantKernel(0.28),
        lambda x, xi: xi[0],
        boundary={"xmin": surface(0.0), "xmax": nl.Flux(lambda x, xi: xi[1]), "rest": nl.Flux(0.0)},
        variables=[stats.uniform(1, 1), stats.norm(3, 0.5)],
    )
    result = nl.solve(problem, nl.Meshfree(0.1), nl.TensorGrid([8, 2]), rtol=1e-12)
    assert result.interior.sum() == 10 * 11
    assert l2(result, result.mean - 3 * np.log(2) * result.points[:, 0]) < 1e-9
    assert l2(result, result.variance - (9.25 / 2 - (3 * np.log(2)) ** 2) * result.points[:, 0] ** 2) < 1e-8


@pytest.mark.parametrize(("domain", "outflow"), [(UNIT, 0.25), (DISK, 0.5), (nl.Box(0, 1), 0.5)])
def test_flux_everywhere_needs_balanced_data(domain, outflow):
    def solve(flux):
        return nl.solve(
            nl.Problem(domain, nl.ConstantKernel(0.07), source=1.0, boundary=nl.Flux(flux)), nl.Meshfree(0.025)
        )

    result = solve(-outflow)
    exact = -((result.points - np.mean(domain.bounds, axis=0)) ** 2).sum(axis=1) / (2 * domain.dim)
    assert abs(result.mean @ result.volumes) < 1e-14
    assert l2(result, result.mean - exact + np.average(exact, weights=result.volumes)) < 2e-4
    with pytest.raises(nl.InputError, match="imbalance is") as refusal:
        solve(-outflow / 2)
    assert float(str(refusal.value).split("imbalance is ")[1].split(":")[0]) == pytest.approx(
        domain.volume / 2, rel=0.02
    )
