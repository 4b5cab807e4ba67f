"""Written files, opened with VTK's own readers."""

import csv
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.io import fields, xdmf
from tests.helpers import DISK, cell_sizes, jittered, read_with_vtk, surface, write_annulus

SUFFIXES = [".vtu", ".vtk", ".xdmf", ".pvtu", ".csv", ".npz"]


def solved(dim=2, scheme=None, domain=None, **arguments):
    problem = nl.Problem(
        domain or nl.Box([0] * dim, [1] * dim),
        nl.ConstantKernel(0.28),
        boundary=surface(lambda x, xi: xi[0] * (2 + x[:, 0])),
        variables=[stats.norm(1, 0.1)],
        initial=0.0 if "times" in arguments else None,
    )
    return nl.solve(problem, scheme or nl.Meshfree(0.1), nl.SparseGrid(1), rtol=1e-11, **arguments)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", [1, 2, 3, "disk", "cloud"])
def test_every_format_reads_back(suffix, kind, capfd):
    scheme = nl.Meshfree(points=jittered(DISK, 0.08)) if kind == "cloud" else None
    result = solved(kind) if isinstance(kind, int) else solved(2, scheme, DISK)
    path = Path("new") / "folder" / f"result{suffix}"
    result.write(path)
    cloud = nl.read_points(path)
    readings = [(cloud.points, cloud.data)]
    if suffix not in (".csv", ".npz"):
        points, data, grid = read_with_vtk(path)
        readings.append((points[:, : cloud.dim], data))
        if kind == "cloud":
            assert grid.GetNumberOfCells() == len(points)
        else:
            sizes = cell_sizes(grid, ("Length", "Area", "Volume")[cloud.dim - 1])
            np.testing.assert_allclose(sizes[sizes != 0], 0.1**cloud.dim, rtol=1e-5)
            assert sizes.sum() > (np.pi if kind == "disk" else 1)
    for points, data in readings:
        np.testing.assert_allclose(points, result.points, atol=1e-7)
        assert set(data) == {"mean", "std", "variance", "interior"}
        for name, values in data.items():
            assert np.array_equal(values, getattr(result, name))
    assert os.listdir() == ["new"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_names_stay_plain_text(suffix):
    result = solved()
    names = ['a<b & "c"', "p(u > 1), 95%", "=1+1", "temp\xe9rature \u03c3", "'quoted'"]
    result.write(f"r{suffix}", dict.fromkeys(names, result.mean))
    assert set(names) < set(nl.read_points(f"r{suffix}").data)
    if suffix == ".csv":
        assert "'=1+1" in next(csv.reader(Path("r.csv").read_text(encoding="utf-8").splitlines()))
    elif suffix != ".npz":
        assert set(names) < set(read_with_vtk(f"r{suffix}")[1])
    for bad in ("two\nlines", "x", ""):
        with pytest.raises(nl.InputError, match="cannot name a field"):
            result.write(f"r{suffix}", {bad: result.mean})


def test_a_time_series():
    result = solved(times=[0.01, 0.1, 0.5], time_tol=1e-2)
    for suffix in (".pvd", ".xdmf", ".npz"):
        result.write(f"out/series{suffix}")
        assert np.array_equal(nl.read_points(f"out/series{suffix}").data["std"], result.std)
    entries = ElementTree.parse("out/series.pvd").findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0.01, 0.1, 0.5]
    for entry, time, mean in zip(entries, result.times, result.mean):
        assert np.array_equal(read_with_vtk(Path("out") / entry.get("file"))[1]["mean"], mean)
        assert np.array_equal(read_with_vtk("out/series.xdmf", time)[1]["mean"], mean)
    result.write("out/flat.vtu")
    assert np.array_equal(read_with_vtk("out/flat.vtu")[1]["mean@0.1"], result.mean[1])
    assert os.listdir() == ["out"]


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_onto_the_users_mesh(suffix):
    domain = nl.read_domain(write_annulus("ring.msh", 40, 3, inner=0.4))
    solved(domain=domain).write(f"ring{suffix}", mesh="ring.msh")
    points, data, grid = read_with_vtk(f"ring{suffix}")
    assert (len(points), grid.GetNumberOfCells(), data["interior"].sum()) == (160, 120, 80)
    np.testing.assert_allclose([data["mean"], 10 * data["std"]], [2 + points[:, 0]] * 2, atol=1e-6)


@pytest.mark.parametrize("name", ["r.vtu", "r.pvd"])
def test_a_failed_write_leaves_the_earlier_files(name, monkeypatch):
    result, calls, write = solved(times=[0.1, 0.2], time_step=0.1), [], fields.WRITERS[".vtu"]
    result.write(name)
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def failing(path, dataset):
        write(path, dataset)
        calls.append(path)
        if name == "r.vtu" or len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setitem(fields.WRITERS, ".vtu", failing)
    with pytest.raises(nl.InputError, match="No space left"):
        result.write(name, {"more": result.mean})
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_long_arrays_of_an_xdmf_go_into_a_file_beside_it(monkeypatch):
    monkeypatch.setattr(xdmf, "_LONGEST_TEXT", 100)
    result = solved(times=[0.1, 0.5], time_step=0.1)
    result.write("out/a:b.xdmf")
    assert sorted(os.listdir("out")) == ["a:b.xdmf", "a_b.xdmf.h5"]
    assert np.array_equal(read_with_vtk("out/a:b.xdmf", 0.5)[1]["mean"], result.mean[1])
    assert np.array_equal(nl.read_points("out/a:b.xdmf").data["std"], result.std)
    earlier = Path("out/a:b.xdmf").read_text()
    result.write("out/a:b.xdmf")
    Path("out/a:b.xdmf").write_text(earlier)
    with pytest.raises(nl.InputError, match="a_b.xdmf.h5, which is missing, damaged or from another run"):
        nl.read_points("out/a:b.xdmf")


@pytest.mark.slow
@pytest.mark.parametrize("times", [None, [0.5, 1.0]])
def test_every_format_opens_in_vtk_at_a_million_points(times):
    from vtkmodules.vtkIOInfovis import vtkDelimitedTextReader

    problem = nl.Problem(nl.Box([0, 0], [1, 1]), nl.ConstantKernel(2.1e-3), source=1.0, initial=times and 0.0)
    result = nl.solve(problem, nl.Meshfree(1e-3), times=times, time_step=times and 0.5)
    name, last = ("mean@1.0", result.mean[-1]) if times else ("mean", result.mean)
    assert len(last) > 10**6
    for suffix in (".vtu", ".vtk", ".pvtu", ".xdmf", ".pvd", ".csv"):
        result.write(f"out/r{suffix}")
        if suffix == ".csv":
            table = vtkDelimitedTextReader(file_name="out/r.csv", have_headers=True, detect_numeric_columns=True)
            found = np.asarray(table().GetColumnByName(name))
        elif suffix == ".pvd":
            found = read_with_vtk(Path("out", ElementTree.parse("out/r.pvd").findall(".//DataSet")[-1].get("file")))
            found = found[1]["mean"]
        else:
            data = read_with_vtk(f"out/r{suffix}", times[-1] if times and suffix == ".xdmf" else None)[1]
            found = data["mean" if suffix == ".xdmf" else name]
        assert np.array_equal(found, last), suffix
        shutil.rmtree("out")


def test_plots_show_the_fields():
    result = solved(1)
    (axis,) = result.plot("plots/band.png").axes
    assert np.array_equal(axis.lines[0].get_ydata(), result.mean[result.interior])
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2.9 * 1.2)
    for dim in (2, 3):
        mean, std = (axis.images[0].get_array() for axis in solved(dim).plot("plots/map.png").axes[:2])
        assert (mean.min(), mean.max(), std.max()) == pytest.approx((2.1, 2.9, 0.29))
    assert Path("plots/map.png").read_bytes().startswith(b"\x89PNG")
