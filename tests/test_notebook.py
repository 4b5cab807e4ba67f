"""What a user sees in a notebook: pictures, the progress bar, and reprs."""

import sys

import nbformat
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from nbclient import NotebookClient

import nlframe as nl
from tests.helpers import DISK, ROOT, UNIT, lattice

SETUP = """
import nlframe as nl
rod = nl.Box(0, 1)
field = nl.KarhunenLoeve(rod, nl.GaussianCovariance(), log=True, modes=2)
result = nl.solve(nl.Problem(rod, nl.ConstantKernel(0.28), field, source=1.0), nl.Meshfree(0.1), nl.TensorGrid(3))
"""
PICTURES = {"result.plot()": 1, "result.plot();": 1, "figure = field.plot()": 1, "figure": 1, "rod.plot()": 1}
PICTURES |= {"for _ in range(2): result.plot()": 2, "result.plot('saved.png')": 1}


def test_a_real_kernel_draws_each_plot_once_and_shows_the_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", sys.executable.rpartition("/")[0], prepend=":")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in [SETUP, *PICTURES]])
    first, *cells = NotebookClient(notebook, timeout=200).execute().cells
    assert "9/9" in "".join(output.text for output in first.outputs if output.name == "stdout")
    drawn = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in cells]
    assert dict(zip(PICTURES, drawn)) == PICTURES


@pytest.mark.parametrize(
    ("thing", "shown"),
    [
        (
            nl.Polygon([[0, 0], [1, 0], [0, 2]]),
            "<Polygon from (0, 0) to (1, 2); boundaries: 'edge0', 'edge1', 'edge2'>",
        ),
        (
            UNIT - nl.Ball([0, 0], 0.5, name="bite"),
            "(Box([0.0, 0.0], [1.0, 1.0]) - Ball([0.0, 0.0], 0.5, name='bite'))",
        ),
        (nl.PowerKernel(0.1, 1.5), "PowerKernel(horizon=0.1, exponent=1.5)"),
        (nl.FractionalKernel(0.1, 0.25), "FractionalKernel(horizon=0.1, order=0.25)"),
        (nl.MaternCovariance(2, [1, 3], 2.5), "MaternCovariance(variance=2.0, length=[1.0, 3.0], nu=2.5)"),
        (nl.ExponentialCovariance(), "ExponentialCovariance(variance=1.0, length=1.0)"),
        (nl.SparseGrid(2, weights=[1, 2]), "SparseGrid(level=2, rule='gauss', weights=(1.0, 2.0))"),
        (nl.convergence_table([2, 1], [4, 1]), "| fit |          | 2.00  |"),
    ],
)
def test_reprs(thing, shown):
    assert repr(thing).endswith(shown)


def test_no_public_class_is_left_with_pythons_own_repr():
    kinds = [kind for kind in map(vars(nl).get, nl.__all__) if isinstance(kind, type)]
    assert [kind for kind in kinds if kind.__repr__ is object.__repr__] == []


def legend_of(figure):
    (legend,) = figure.legends
    return {text.get_text(): handle for text, handle in zip(legend.get_texts(), legend.legend_handles)}


def test_a_domains_picture_has_each_name_in_its_place():
    figure = nl.read_domain(ROOT / "examples" / "part.msh").plot("part.png")
    legend, axis = legend_of(figure), figure.axes[0]
    assert list(legend) == ["boundary: hole", "boundary: cooled", "boundary: rest", "region: steel", "region: ceramic"]
    dots = axis.collections[0]
    on_hole = dots.get_offsets()[(dots.get_facecolors() == to_rgba(legend["boundary: hole"].get_color())).all(axis=1)]
    assert len(on_hole) > 100
    np.testing.assert_allclose(np.linalg.norm(on_hole - [0.6, 0.5], axis=1), 0.22, atol=2e-3)
    pixels = axis.images[0].get_array()
    ceramic = np.isclose(pixels, legend["region: ceramic"].get_facecolor()).all(axis=2)
    assert ceramic.mean() == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_clouds_picture_shows_its_collar(dim):
    x = lattice([0] * dim, [1] * dim, 0.125)
    body = nl.CloudDomain(nl.PointCloud(x, data={"block_id": 1 + (x[:, 0] > 0.3)}), collar=[1])
    assert list(legend_of(body.plot("body.png"))) == ["boundary: 1", "boundary: free", "region: 1", "region: 2"]


def test_the_frames_of_a_transient_share_one_colour_scale():
    problem = nl.Problem(DISK, nl.ConstantKernel(0.28), initial=1.0)
    result = nl.solve(problem, nl.Meshfree(0.1), times=[0, 0.1, 0.5], time_step=0.05)
    limits = [image.get_clim() for axis in result.plot("frames.png").axes for image in axis.images]
    assert limits == [(result.mean[:, result.interior].min(), 1)] * 3
