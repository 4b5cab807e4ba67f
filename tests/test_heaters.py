"""Flux data that are narrower than the spacing deliver their power."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, UNIT, jittered, surface
from tests.test_walls import INSULATED, solve


@pytest.mark.parametrize(("width", "n"), [(0.05, 32), (0.03, 50), (0.01, 20), (0.0005, 20)])
@pytest.mark.parametrize(("height", "middle"), [(1.0, 0.5), (1.0, 0.97), (1.007, 0.5)])
def test_a_narrow_heater_delivers_its_power(width, n, height, middle):
    heater = nl.Flux(lambda x: (abs(x[:, 1] - middle) < width / 2) / width)
    result = solve(nl.Box([0, 0], [1, height]), n, {"xmin": surface(0.0), "xmax": heater, "rest": INSULATED})
    section = np.column_stack([np.full(200, 0.2), (np.arange(200) + 0.5) / 200 * height])
    assert result.interpolate(result.mean, section).mean() * height / 0.2 == pytest.approx(1, rel=1e-3)
    assert (result.flows["xmax"].mean, result.flows["xmin"].mean) == pytest.approx((1, -1), rel=1e-4)


@pytest.mark.parametrize("domain", [nl.Box([0] * 3, [1] * 3), nl.Box([0] * 3, [1, 1.03, 1])])
def test_a_spot_heater_in_3d(domain):
    spot = nl.Flux(lambda x: np.linalg.norm(x[:, 1:] - [0.47, 0.52], axis=1) < 0.03)
    result = solve(domain, 10, {"xmin": surface(0.0), "xmax": spot, "rest": INSULATED})
    assert result.flows["xmin"].mean == pytest.approx(-np.pi * 0.03**2, rel=0.005)


@pytest.mark.parametrize(
    ("domain", "switches"), [(UNIT, False), (DISK, False), pytest.param(UNIT, None, marks=pytest.mark.slow)]
)
def test_a_heater_that_moves_with_xi_and_t(domain, switches):
    def heater(x, xi, t):
        return 100 * (abs(x[:, 1] - xi[0] - 0.1 * t) < 0.005) * (x[:, 0] > 0.5) * (x[:, 0] if domain is DISK else 1)

    problem = nl.Problem(
        domain, nl.ConstantKernel(0.28), boundary=nl.Flux(heater), initial=0.0, variables=[stats.uniform(0.3, 0.3)]
    )
    result = nl.solve(problem, nl.Meshfree(0.1), nl.MonteCarlo(3), times=[0.5, 1], time_step=0.1, switch_times=switches)
    np.testing.assert_allclose(result.mean @ result.volumes, [0.5, 1], rtol=1e-4)
    np.testing.assert_allclose(result.flows["rest"].values, 1, rtol=1e-4)


def test_a_condition_that_changes_within_a_face():
    class Patched(nl.Box):
        boundaries = ("xmin", "patch")

        def on_boundary(self, name, x):
            return x[:, 0] < 1e-9 if name == "xmin" else (x[:, 0] > 1 - 1e-9) & (abs(x[:, 1] - 0.5) < 0.1234)

    result = solve(Patched([0, 0], [1, 1]), 10, {"xmin": surface(0.0), "patch": nl.Flux(1.0), "rest": INSULATED})
    assert result.flows["xmin"].mean == pytest.approx(-0.2468, rel=1e-3)


@pytest.mark.parametrize(("width", "middle"), [(0.02, 0.513), (0.02, 0.5), (0.2, 0.5)])
@pytest.mark.parametrize("scheme", [nl.Meshfree(0.05), nl.Meshfree(points=jittered(UNIT, 0.04, 0))])
def test_a_named_heater_within_a_face_of_a_box(width, middle, scheme):
    body = nl.Polygon([[0, 0], [1, 0], [1, 1], [0, 1], [0, middle + width / 2], [0, middle - width / 2]])
    boundary = {"edge4": nl.Flux(1 / width), "edge1": surface(0.0), "rest": INSULATED}
    result = nl.solve(nl.Problem(body, nl.ConstantKernel(0.14), boundary=boundary), scheme)
    section = np.column_stack([np.full(100, 0.5), (np.arange(100) + 0.5) / 100])
    assert result.interpolate(result.mean, section).mean() == pytest.approx(0.5, rel=0.01)
