"""The VTK family, as VTK's own writers write it."""

from pathlib import Path

import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOParallelXML, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkStripper, vtkTriangleFilter
from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter, vtkImageDataToPointSet
from vtkmodules.vtkFiltersSources import vtkCubeSource
from vtkmodules.vtkImagingCore import vtkRTAnalyticSource

import nlframe as nl
from nlframe.io import vtk_files
from tests.mesh_files import CUBE, facts, where

CENTRES = [[1.25, 2.25, 3.25], [2.25, 2.25, 3.25]]


def through(algorithm, data):
    algorithm.SetInputDataObject(data)
    algorithm.Update()
    return algorithm.GetOutputDataObject(0)


def add(data, name, values):
    array = numpy_to_vtk(np.asarray(values), deep=True)
    array.SetName(name)
    data.AddArray(array)


def image(depth=2):
    """The box from (1, 2, 3) to (2.5, 2.5, 3.5), whose last cell has the material 7."""
    data = model.vtkImageData()
    data.SetDimensions(4, 2, depth)
    data.SetOrigin(1, 2, 3)
    data.SetSpacing(0.5, 0.5, 0.5)
    add(data.GetCellData(), "material", np.array([1, 1, 7], dtype=np.int32))
    add(data.GetPointData(), "k", np.tile(np.arange(1, 3, 0.5), 2 * depth))
    return data


def voxels(depth=2):
    return through(vtkAppendFilter(), image(depth))


def write(writer, data, name, *settings):
    for setting in settings:
        getattr(writer, setting)()
    writer.SetInputDataObject(data)
    writer.SetFileName(name)
    assert writer.Write()
    return name


def write_xml(data, name, *settings):
    return write(vtkIOXML.vtkXMLDataSetWriter(), data, name, *settings)


def write_legacy(data, name, *settings):
    return write(vtkIOLegacy.vtkDataSetWriter(), data, name, *settings)


FILES = {
    "image": lambda: write_xml(image(), "a.vti"),
    "structured grid": lambda: write_xml(through(vtkImageDataToPointSet(), image()), "a.vts"),
    "voxels": lambda: write_xml(voxels(), "a.vtu"),
    "ascii": lambda: write_xml(voxels(), "a.vtu", "SetDataModeToAscii"),
    "raw": lambda: write_xml(voxels(), "a.vtu", "EncodeAppendedDataOff", "SetCompressorTypeToNone"),
    "big-endian": lambda: write_xml(voxels(), "a.vtu", "SetDataModeToBinary", "SetByteOrderToBigEndian"),
    "LZ4": lambda: write(vtkIOXML.vtkXMLUnstructuredGridWriter(), voxels(), "a.vtu", "SetCompressorTypeToLZ4"),
    "LZMA": lambda: write(vtkIOXML.vtkXMLUnstructuredGridWriter(), voxels(), "a.vtu", "SetCompressorTypeToLZMA"),
    "structured points": lambda: write_legacy(image(), "a.vtk"),
    "legacy voxels": lambda: write_legacy(voxels(), "a.vtk", "SetFileTypeToBinary"),
    "legacy tetrahedra": lambda: write_legacy(through(vtkDataSetTriangleFilter(), image()), "a.vtk"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_block_of_cells(name):
    path = FILES[name]()
    domain, cloud = nl.read_domain(path), nl.read_points(path)
    assert facts(domain) == pytest.approx([3 / 8, 1, 2, 3, 2.5, 2.5, 3.5])
    assert (domain.regions, where(domain.in_region, "7", *CENTRES)) == (("1", "7"), [0, 1])
    assert np.array_equal(cloud.data["k"], cloud.points[:, 0])
    assert cloud.volumes.sum() == pytest.approx(3 / 8)


@pytest.mark.parametrize("save", [lambda: write_xml(voxels(1), "a.vtu"), lambda: write_legacy(voxels(1), "a.vtk")])
def test_pixels(save):
    assert facts(nl.read_domain(save())) == pytest.approx([3 / 4, 1, 2, 2.5, 2.5])


def test_an_image_that_is_turned_and_has_a_hidden_cell():
    data = image()
    data.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    data.BlankCell(2)
    assert facts(nl.read_domain(write_xml(data, "a.vti"))) == pytest.approx([1 / 4, 0.5, 2, 3, 1, 3, 3.5])


@pytest.mark.parametrize("strips", [False, True])
@pytest.mark.parametrize(("save", "name"), [(write_xml, "a.vtp"), (write_legacy, "a.vtk")])
def test_a_closed_surface(save, name, strips):
    cube = vtkCubeSource()
    cube.Update()
    data = through(vtkStripper(), through(vtkTriangleFilter(), cube.GetOutput())) if strips else cube.GetOutput()
    assert facts(nl.read_domain(save(data, name))) == pytest.approx([1, *[-0.5] * 3, *[0.5] * 3])


def in_pieces(writer, name, ghosts):
    source, cells = vtkRTAnalyticSource(), vtkAppendFilter()
    source.SetWholeExtent(0, 6, 0, 2, 0, 2)
    cells.SetInputConnection(source.GetOutputPort())
    writer.SetInputConnection(cells.GetOutputPort())
    writer.SetNumberOfPieces(3)
    writer.SetGhostLevel(ghosts)
    if name.endswith(".pvtu"):
        writer.SetEndPiece(2)
    writer.SetFileName(name)
    assert writer.Write()
    return name


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize(
    ("writer", "name"),
    [(vtkIOXML.vtkXMLUnstructuredGridWriter, "a.vtu"), (vtkIOParallelXML.vtkXMLPUnstructuredGridWriter, "a.pvtu")],
)
def test_pieces_are_one_body(writer, name, ghosts, monkeypatch):
    monkeypatch.setattr(vtk_files, "_has_vtk", lambda: ghosts > 0)  # Ghosts come in a version that meshio refuses.
    domain = nl.read_domain(in_pieces(writer(), name, ghosts))
    assert facts(domain) == pytest.approx([24, 0, 0, 0, 6, 2, 2])
    np.testing.assert_allclose(domain.signed_distance([[x, 1, 1] for x in range(1, 6)]), -1)
    assert len(nl.read_points(name)) == 7 * 3 * 3


def test_named_blocks_are_regions():
    blocks, second = model.vtkMultiBlockDataSet(), image()
    second.SetOrigin(2.5, 2, 3)
    for number, (name, data) in enumerate([("left", voxels()), ("right", second)]):
        blocks.SetBlock(number, data)
        blocks.GetMetaData(number).Set(blocks.NAME(), name)
    domain = nl.read_domain(write(vtkIOXML.vtkXMLMultiBlockDataWriter(), blocks, "a.vtm"))
    assert (domain.volume, where(domain.in_region, "right", CENTRES[1], [3, 2.2, 3.2])) == (pytest.approx(0.75), [0, 1])


def test_a_block_of_faces_with_points_of_its_own_is_a_boundary():
    blocks, patch = model.vtkMultiBlockDataSet(), model.vtkImageData()
    patch.SetDimensions(1, 2, 2)
    patch.SetOrigin(1, 2, 3)
    patch.SetSpacing(0.5, 0.5, 0.5)
    for number, (name, data) in enumerate([("body", image()), ("inlet", patch)]):
        blocks.SetBlock(number, data)
        blocks.GetMetaData(number).Set(blocks.NAME(), name)
    domain = nl.read_domain(write(vtkIOXML.vtkXMLMultiBlockDataWriter(), blocks, "a.vtm"))
    assert where(domain.on_boundary, "inlet", [1, 2.2, 3.2], [2.5, 2.2, 3.2]) == [1, 0]


@pytest.mark.parametrize("kind", [model.vtkUnstructuredGrid, model.vtkPolyData])
@pytest.mark.parametrize("legacy", [False, True])
def test_points_with_no_cells(kind, legacy, monkeypatch):
    monkeypatch.setattr(vtk_files, "_has_vtk", lambda: legacy or kind is model.vtkPolyData)
    data, points = kind(), vtkPoints()
    points.SetData(numpy_to_vtk(CUBE, deep=True))
    data.SetPoints(points)
    add(data.GetPointData(), "volume", np.full(8, 0.5))
    suffix = ".vtp" if kind is model.vtkPolyData else ".vtu"
    cloud = nl.read_points(write_legacy(data, "a.vtk") if legacy else write_xml(data, f"a{suffix}"))
    assert (cloud.points.tolist(), cloud.volumes.sum()) == (CUBE.tolist(), 4)


@pytest.mark.parametrize(
    ("name", "cause"), [("image", ".vti file"), ("LZ4", "compressed by LZ4"), ("legacy voxels", "UNSTRUCTURED_GRID")]
)
def test_without_vtk_the_cause_and_the_extra_are_named(name, cause, monkeypatch):
    monkeypatch.setattr(vtk_files, "_has_vtk", lambda: False)
    with pytest.raises(nl.InputError, match=rf"{cause}.*extra \[vtk\]"):
        nl.read_domain(FILES[name]())


def test_an_unknown_compression_and_a_missing_piece_are_named():
    path = Path(FILES["voxels"]())
    path.write_bytes(path.read_bytes().replace(b"vtkZLib", b"vtkZStd"))
    with pytest.raises(nl.InputError, match="compressed by vtkZStdDataCompressor"):
        nl.read_domain(path)
    in_pieces(vtkIOParallelXML.vtkXMLPUnstructuredGridWriter(), "b.pvtu", 0)
    Path("b_1.vtu").unlink()
    with pytest.raises(nl.InputError, match="b_1.vtu does not exist"):
        nl.read_domain("b.pvtu")


@pytest.mark.parametrize("name", ["image", "structured points", "legacy voxels"])
def test_a_cut_off_file_is_refused(name):
    path = Path(FILES[name]())
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(nl.InputError, match="cut off"):
        nl.read_domain(path)
