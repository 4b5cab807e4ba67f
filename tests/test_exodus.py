"""Exodus files, as netCDF's library and VTK write them."""

from pathlib import Path

import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter
from vtkmodules.vtkIOExodus import vtkExodusIIReader, vtkExodusIIWriter

import nlframe as nl
from tests.helpers import cell_sizes, read_with_vtk
from tests.mesh_files import CELLS, CUBE, bricks, facts, where, write_exodus

POINTS, BRICKS = bricks(3, 1, 1)
ENDS = [[0, 0.5, 0.5], [3, 0.5, 0.5]]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("suffix", [".e", ".exo", ".g"])
def test_blocks_and_sets_by_name_or_number(form, suffix):
    blocks = [(10, "steel", "HEX8", BRICKS[:1]), (15, "", "HEX8", []), (20, "", "hex", BRICKS[1:])]
    sets = [(10, "far end", [2], [2])], [(7, "", range(4))]
    domain = nl.read_domain(write_exodus(f"bar{suffix}", POINTS, blocks, *sets, form=form))
    assert facts(domain) == pytest.approx([3, 0, 0, 0, 3, 1, 1])
    assert (domain.regions, set(domain.boundaries)) == (("steel", "20"), {"far end", "7"})
    assert [where(domain.in_region, name, *ENDS) for name in ("steel", "10", "20")] == [[1, 0], [1, 0], [0, 1]]
    assert [where(domain.on_boundary, name, *ENDS) for name in ("far end", "10", "7")] == [[0, 1], [0, 1], [1, 0]]
    assert nl.Problem(domain, nl.ConstantKernel(0.3), {10: 1.0, 20: 2.0}, boundary={10: 1.0, "rest": 0.0})


def test_a_number_that_two_sets_share_names_neither():
    path = write_exodus("a.g", POINTS, [(1, "", "HEX8", BRICKS)], [(1, "", [2], [2])], [(1, "", range(4))])
    domain = nl.read_domain(path)
    assert (set(domain.boundaries), "1" in domain.boundaries) == ({"sideset_1", "nodeset_1"}, False)
    assert domain.regions == ("1",)


@pytest.mark.parametrize(
    ("cell", "kind", "sides"),
    [
        ("triangle", "TRI3", 3),
        ("quad", "QUAD4", 4),
        ("tetra", "TETRA", 4),
        ("pyramid", "PYRAMID5", 5),
        ("wedge", "WEDGE6", 5),
        ("hexahedron", "HEX8", 6),
    ],
)
def test_sides_are_where_vtk_shows_them(cell, kind, sides):
    points, volume = CELLS[cell]
    sets = [(side, "", [0], [side]) for side in range(1, sides + 1)]
    domain = nl.read_domain(write_exodus("a.exo", points, [(1, "", kind, [range(len(points))])], sets))
    reader = vtkExodusIIReader()
    reader.SetFileName("a.exo")
    reader.UpdateInformation()
    for number in range(sides):
        reader.SetObjectStatus(reader.SIDE_SET, number, 1)
    reader.Update()
    shown = reader.GetOutput().GetBlock(4)
    centres = [vtk_to_numpy(shown.GetBlock(k).GetPoints().GetData()).mean(axis=0)[: domain.dim] for k in range(sides)]
    assert domain.volume == pytest.approx(volume)
    assert np.array_equal([where(domain.on_boundary, name, *centres) for name in domain.boundaries], np.eye(sides))


def test_a_flat_shells_edges_follow_its_two_faces():
    path = write_exodus("a.e", CUBE[:4], [(1, "", "SHELL4", [range(4)])], [(5, "", [0], [4])])
    assert where(nl.read_domain(path).on_boundary, "5", [0.5, 0], [1, 0.5], [0, 0.5]) == [0, 1, 0]


def test_second_order_bricks_are_written_back_in_vtks_order():
    edges = [[0, 1], [1, 2], [2, 3], [3, 0], [0, 4], [1, 5], [2, 6], [3, 7], [4, 5], [5, 6], [6, 7], [7, 4]]
    points = np.vstack([CUBE, CUBE[edges].mean(axis=1)])
    domain = nl.read_domain(write_exodus("a.e", points, [(1, "", "HEX20", [range(20)])]))
    nl.solve(nl.Problem(domain, nl.ConstantKernel(0.7)), nl.Meshfree(0.25)).write("a.vtu", mesh=domain)
    assert cell_sizes(read_with_vtk("a.vtu")[2], "Volume") == pytest.approx([1])


def test_a_file_by_vtks_writer():
    image, tetrahedra, writer = vtkImageData(), vtkDataSetTriangleFilter(), vtkExodusIIWriter()
    image.SetDimensions(3, 2, 2)
    tags = numpy_to_vtk(np.array([4, 9], dtype=np.int32), deep=True)
    tags.SetName("ObjectId")
    image.GetCellData().AddArray(tags)
    tetrahedra.SetInputData(image)
    writer.SetInputConnection(tetrahedra.GetOutputPort())
    writer.SetFileName("a.exo")
    writer.Write()
    domain = nl.read_domain("a.exo")
    assert facts(domain) == pytest.approx([2, 0, 0, 0, 2, 1, 1])
    assert where(domain.in_region, "9", [0.5] * 3, [1.5, 0.5, 0.5]) == [0, 1]


@pytest.mark.parametrize("with_volumes", [True, False])
def test_spheres_are_a_cloud_with_volumes(with_volumes):
    points = bricks(7, 3, 3)[0] / 4
    order = np.arange(len(points))[::-1, None]
    radius = (3 / (4 * np.pi) / 64) ** (1 / 3)
    attributes = [np.tile([0.1, 1 / 64] if with_volumes else [radius], (count, 1)) for count in (48, 80)]
    blocks = [(3, "grip", "SPHERE", order[:48]), (5, "", "SPHERE", order[48:])]
    cloud = nl.read_points(write_exodus("a.g", points, blocks, node_sets=[(2, "", range(16))], attributes=attributes))
    np.testing.assert_allclose(cloud.volumes, 1 / 64)
    assert np.array_equal(cloud.data["block_id"], np.where(cloud.points[:, 0] > 1.1, 3, 5))
    assert np.array_equal(cloud.data["nodeset_2"], cloud.points[:, 0] == 0)
    body = nl.CloudDomain(cloud, collar="grip")
    assert (body.volume, body.boundaries) == (pytest.approx(2), ("3", "free"))
    with pytest.raises(nl.InputError, match=r"CloudDomain\(read_points"):
        nl.read_domain("a.g")


def test_refusals_name_the_cause():
    write_exodus("a.e", POINTS, [(1, "", "NSIDED", BRICKS)])
    write_exodus("b.e", POINTS, [(1, "", "HEX8", BRICKS)], [(6, "", [3], [1])])
    Path("c.e").write_text("hello")
    Path("d.e").write_bytes(Path("b.e").read_bytes()[:-40])
    for name, message in (("a", "type 'NSIDED'"), ("b", "side set 6"), ("c", "not a netCDF"), ("d", "cut off")):
        with pytest.raises(nl.InputError, match=f"{name}.e.*{message}"):
            nl.read_domain(f"{name}.e")


def test_a_block_of_faces_and_a_side_set_with_one_number_stay_apart():
    blocks = [(1, "", "HEX8", BRICKS), (2, "", "SHELL4", [[0, 1, 3, 2]])]
    domain = nl.read_domain(write_exodus("a.e", POINTS, blocks, [(2, "", [2], [2])]))
    assert [where(domain.on_boundary, name, *ENDS) for name in ("2", "block_2")] == [[0, 1], [1, 0]]


def test_a_side_set_on_a_shells_face_is_not_the_block_of_its_number():
    points, quads = bricks(2, 1)
    blocks = [(1, "", "SHELL4", quads[:1]), (2, "", "SHELL4", quads[1:])]
    domain = nl.read_domain(write_exodus("a.e", np.pad(points, ((0, 0), (0, 1))), blocks, [(1, "", [1], [1])]))
    assert [where(domain.in_region, name, [0.5, 0.5], [1.5, 0.5]) for name in ("1", "sideset_1")] == [[1, 0], [0, 1]]


@pytest.mark.parametrize("first", [1, 3])
def test_plane_triangles_with_three_coordinates_may_count_their_edges_either_way(first):
    blocks, sets = (
        [(1, "", "TRI3", [[0, 1, 2], [0, 2, 3]])],
        [(5, "bottom", [0], [first]), (6, "left", [1], [first + 2])],
    )
    domain = nl.read_domain(write_exodus("a.e", CUBE[:4], blocks, sets))
    assert [where(domain.on_boundary, name, [0.5, 0], [0, 0.5]) for name in ("bottom", "left")] == [[1, 0], [0, 1]]
