"""Images as bodies, and pores."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import nlframe as nl
from tests.helpers import flow_cell, solved

LABELS = np.arange(24).reshape(4, 3, 2) % 5


def conductivity(labels, coefficient, **data):
    h = 1 / len(labels)
    return solved(nl.Voxels(labels, h), h, coefficient, boundary=flow_cell(labels.ndim), points="centred", **data)


@pytest.mark.parametrize("interfaces", ["nonlocal", "sharp"])
@pytest.mark.parametrize("disks", [0, 1e-3, 10, 1e3])
def test_rayleighs_square_array_of_disks(disks, interfaces):
    x = (np.arange(128) + 0.5) / 128 - 0.5
    labels = np.hypot(x, x[:, None]) < np.sqrt(0.3 / np.pi)
    f, t = labels.mean(), (1 + disks) / (1 - disks)
    exact = 1 - 2 * f / (t + f - 0.305827 * f**4 / t)
    result = conductivity(labels, {0: 1.0, 1: disks}, interfaces=interfaces)
    assert result.flows["xmin"].mean == pytest.approx(exact, rel=0.02)


def test_a_random_phase_in_series_with_pores_beside_it():
    labels = np.zeros((8, 8, 4), dtype=int)
    labels[3] = 1
    labels[:, 5:] = 2
    data = {"variables": [stats.uniform(0.01, 1)], "sampler": nl.TensorGrid(2), "interfaces": "sharp"}
    result = conductivity(labels, {0: 1, 1: lambda x, xi: xi[0], 2: 0}, **data)
    np.testing.assert_allclose(result.flows["xmin"].values, 5 / 16 / (7 / 8 + 1 / 8 / result.nodes[:, 0]), rtol=1e-6)
    assert result.volumes.sum() == pytest.approx(5 / 16)


def test_a_wall_of_pores_lets_nothing_through():
    labels = np.zeros((12, 12), dtype=int)
    labels[5] = 1
    result = conductivity(labels, {0: 1, 1: 0}, interfaces="sharp")
    assert result.flows["xmin"].mean == pytest.approx(0, abs=1e-8)


def test_a_grain_in_a_pore_is_reported():
    labels = np.zeros((20, 20), dtype=int)
    labels[4:16, 4:16] = 1
    empty = conductivity(labels, {0: 1, 1: 0})
    labels[8:12, 8:12] = 0
    with pytest.warns(nl.NlframeWarning, match="cut off 16 points"):
        result = conductivity(labels, {0: 1, 1: 0})
    np.testing.assert_allclose(result.mean, empty.mean, atol=1e-7)


def test_bonds_of_coefficient_0_are_broken():
    class Broken(nl.Coefficient):
        def bond(self, x, y, xi):
            return 1.0 * ((x[:, 0] < 0.5) == (y[:, 0] < 0.5))

    result = conductivity(np.zeros((10, 10)), Broken())
    np.testing.assert_allclose(result.mean[result.interior], result.points[result.interior, 0] < 0.5, atol=1e-7)


def pages(labels):
    return [Image.fromarray(np.ascontiguousarray(page[::-1])) for page in labels.T]


@pytest.mark.parametrize(("suffix", "kind"), [("png", np.uint8), ("png", np.uint16), ("tif", np.int32), ("png", bool)])
def test_a_pictures_top_row_has_the_largest_y(suffix, kind):
    Image.fromarray(np.array([[1, 0, 0], [0, 0, 0]], dtype=kind)).save(f"a.{suffix}")
    body = nl.read_voxels(f"a.{suffix}", voxel=2.0)
    assert body.labels.tolist() == [[0, 1], [0, 0], [0, 0]]
    assert body.in_region("1", np.array([[1.0, 3.0], [1.0, 1.0]])).tolist() == [True, False]


def test_colours_stacks_and_arrays():
    Image.fromarray(np.array([[[255, 0, 0], [0, 1, 2]]], dtype=np.uint8)).save("colours.png")
    assert nl.read_voxels("colours.png").labels.ravel().tolist() == [0xFF0000, 0x000102]
    first, *others = pages(LABELS.astype(np.uint8))
    first.save("stack.TIFF", save_all=True, append_images=others, compression="tiff_lzw")
    np.save("labels.npy", np.asfortranarray(LABELS, dtype=float))
    for name in ("stack.TIFF", "labels.npy"):
        assert np.array_equal(nl.read_voxels(name).labels, LABELS)


@pytest.mark.parametrize("on_cells", [False, True])
def test_an_image_from_vtk(on_cells):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    image = vtkImageData(dimensions=np.add(LABELS.shape, on_cells).tolist(), spacing=(0.5, 1, 2))
    (image.GetCellData() if on_cells else image.GetPointData()).SetScalars(numpy_to_vtk(LABELS.ravel("F"), deep=True))
    vtkXMLImageDataWriter(file_name="a.vti", input_data=image).Write()
    body = nl.read_voxels("a.vti")
    assert np.array_equal(body.labels, LABELS)
    assert body.bounds[1].tolist() == [2, 3, 4]


def test_bad_images_are_refused():
    Image.fromarray(np.random.default_rng(0).integers(0, 5000, (80, 80), dtype=np.uint16)).save("photo.png")
    with pytest.raises(nl.InputError, match="photo.png.*photograph.*Segment it first"):
        nl.read_voxels("photo.png")
    Path("cut.png").write_bytes(Path("photo.png").read_bytes()[:500])
    with pytest.raises(nl.InputError, match="cut.png could not be read"):
        nl.read_voxels("cut.png")
    with pytest.raises(nl.InputError, match="whole numbers"):
        nl.Voxels([[0.5, 1]])
    with pytest.raises(nl.InputError, match="use read_voxels"):
        nl.Voxels("photo.png")


@pytest.mark.parametrize(("entries", "message"), [("images=4", "2 of its 4"), ("images=2\nchannels=2", "channels")])
def test_an_imagej_file_that_is_no_plain_stack_is_refused(entries, message):
    first, second = pages(LABELS.astype(np.uint8))
    first.save("a.tif", description=f"ImageJ=1.53\n{entries}\n", save_all=True, append_images=[second])
    with pytest.raises(nl.InputError, match=message):
        nl.read_voxels("a.tif")
