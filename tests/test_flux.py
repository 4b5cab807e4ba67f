"""The flux field, and outputs that are arrays."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import DISK, POINTS, UNIT, cube, flow_cell, l2, order, read_with_vtk, solved, surface, through_load

RANDOM = {"variables": [stats.uniform(1, 2)], "sampler": nl.TensorGrid(3)}


@pytest.mark.parametrize("points", POINTS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_uniform_flux_is_exact_up_to_the_walls(dim, points):
    data = {"boundary": flow_cell(dim) | {"xmin": nl.Flux(lambda x, xi: xi[0])}, "options": {"flux": True}}
    result = solved(cube(dim), 1 / 8, 5.0, points=points, **data, **RANDOM)
    assert abs(result.flux_mean - 2 * np.eye(dim)[0]).max() < 1e-6
    assert abs(result.flux_std - np.eye(dim)[0] / np.sqrt(3)).max() < 1e-6


def test_a_smooth_flux_converges():
    errors = []
    for n in (32, 64, 128):
        # With a = 1 + r² and this source, the flux is x·r².
        data = {"source": lambda x: 4 * np.sum(x**2, axis=1), "boundary": surface(0.0), "options": {"flux": True}}
        result = solved(DISK, 1 / n, lambda x: 1 + np.sum(x**2, axis=1), **data)
        exact = result.points * np.sum(result.points**2, axis=1, keepdims=True)
        errors.append(l2(result, np.linalg.norm(result.flux_mean - exact, axis=1)))
    assert order(errors) > 1.4  # First order in the layer at the wall, and second within.


def test_the_flux_is_continuous_through_a_sharp_layer():
    data = {"boundary": flow_cell(2), "interfaces": "sharp", "options": {"flux": True}}
    result = solved(UNIT, 0.05, lambda x: np.where(abs(x[:, 0] - 0.46) < 0.05, 0.01, 1), **data)
    np.testing.assert_allclose(result.flux_mean[:, 0], 1 / 10.9, rtol=1e-4)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
def test_the_flux_is_written_as_vectors(suffix):
    result = solved(UNIT, 0.1, lambda x, xi: xi[0], boundary=flow_cell(2), options={"flux": True}, **RANDOM)
    result.write(f"a.{suffix}")
    arrays = read_with_vtk(f"a.{suffix}")[1]
    assert abs(arrays["flux_mean"] - [2, 0, 0]).max() < 1e-6
    assert abs(arrays["flux_std"] - [3**-0.5, 0, 0]).max() < 1e-6


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "npz", "csv"])
def test_a_file_with_a_flux_is_read_back(suffix, in_time):
    options = {"flux": True, "times": [5, 6] if in_time else None}
    result = solved(UNIT, 0.1, boundary=flow_cell(2), options=options, initial=0.0 if in_time else None)
    name = "a.pvd" if in_time and suffix == "vtu" else f"a.{suffix}"
    result.write(name)
    data = nl.read_points(name).data
    flux = data["flux_mean"][..., 0] if "flux_mean" in data else data["flux_mean_x@5.0" if in_time else "flux_mean_x"]
    np.testing.assert_allclose(flux, 1, atol=1e-4)


def test_the_flux_in_time():
    data = {"boundary": surface(0.0), "initial": lambda x: np.sin(np.pi * x[:, 0])}
    result = solved(cube(1), 1 / 100, options={"flux": True, "times": [0, 0.1]}, **data)
    exact = -np.pi * np.cos(np.pi * result.points) * np.exp(-(np.pi**2) * result.times)[:, None, None]
    assert abs(result.flux_mean - exact)[:, result.interior].max() < 0.01
    result.write("a.xdmf")
    assert read_with_vtk("a.xdmf", 0.1)[1]["flux_mean"][:, 0].max() == pytest.approx(exact[1].max(), rel=0.01)


@pytest.mark.parametrize("sampler", [nl.SparseGrid(2), nl.AdaptiveSparseGrid(1e-4), nl.QuasiMonteCarlo(1024)])
def test_an_output_may_be_an_array(sampler):
    probes = np.array([-0.5, 0, 0.25])
    outputs = {
        "first": lambda x, u: u.max(),
        "line": lambda x, u: np.interp(probes, x[:, 0], u),
        "last": lambda x, u: 1,
    }
    has_surrogate = not isinstance(sampler, nl.QuasiMonteCarlo)
    problem = through_load(lambda xi: xi[0], [stats.norm(8, 2)])
    nl.solve(*problem, sampler, outputs=outputs, surrogate=has_surrogate).save("a.npz")
    result = nl.load_result("a.npz")
    line, shape = result.outputs["line"], 1 - probes**2
    np.testing.assert_allclose(line.values, result.nodes * shape, atol=1e-7)
    found = [line.mean, line.std, line.quantile(0.9)]
    np.testing.assert_allclose(found, np.outer([8, 2, 10.563], shape), rtol=5e-3)
    assert [result.outputs["first"].mean, result.outputs["last"].mean] == pytest.approx([8, 1], rel=1e-3)
    assert "line" in str(result)


def test_an_output_must_keep_its_length():
    outputs = {"hot": lambda x, u: u[u > 1]}
    with pytest.raises(nl.InputError, match="as many at every node"):
        nl.solve(*through_load(lambda xi: xi[0], [stats.uniform(1, 4)]), nl.TensorGrid(3), outputs=outputs)
