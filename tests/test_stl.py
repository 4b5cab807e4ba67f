"""Closed surfaces of several solids."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nlframe as nl
from tests.helpers import surface
from tests.mesh_files import box_facets, facts, where, write_stl

UNIT = box_facets(0, 1)
INNER = box_facets(0.25, 0.75)
BOSS = box_facets([0.25, 0.25, 1], [0.75, 0.75, 1.5])
RANDOM = np.random.default_rng(0).uniform(-0.2, 2.2, (3000, 3))
# The solids, their volume, and a place that is the given distance deep in the body.
BODIES = {
    "face to face": ([UNIT, UNIT + [1, 0, 0]], 2, [1, 0.5, 0.5], 0.5),
    "mirror images": ([UNIT, (UNIT * [-1, 1, 1])[:, ::-1]], 2, [0, 0.5, 0.5], 0.5),
    "twice": ([UNIT, UNIT], 1, [0.5] * 3, 0.5),
    "half overlap": ([UNIT, UNIT + [0.5, 0, 0]], 1.5, [1, 0.5, 0.5], 0.5),
    "one face in common": ([UNIT, box_facets(0, [2, 1, 1])], 2, [1, 0.5, 0.5], 0.5),
    "boss on top": ([UNIT, BOSS], 1.125, [0.5, 0.5, 1], 0.25),
    "boss sunk": ([UNIT, BOSS - [0, 0, 0.3]], 1.05, [0.5, 0.5, 0.5], 0.5),
    "edge to edge": ([UNIT, UNIT + [1, 1, 0]], 2, [1.5, 1.5, 0.5], 0.5),
    "apart": ([UNIT, UNIT + [1.001, 0, 0]], 2, [1.0005, 0.5, 0.5], -0.0005),
    "enclosed": ([UNIT, INNER], 1, [0.5] * 3, 0.5),
    "cavity": ([UNIT, INNER[:, ::-1]], 7 / 8, [0.5] * 3, -0.25),
    "all inside out": ([UNIT[:, ::-1], INNER], 7 / 8, [0.5] * 3, -0.25),
    "island in a cavity": ([UNIT, INNER[:, ::-1], box_facets(0.4, 0.6)], 0.883, [0.5] * 3, 0.1),
    "cavity half filled": ([UNIT, INNER[:, ::-1], UNIT + [0.5, 0, 0]], 1.5 - 1 / 16, [1, 0.5, 0.5], 0.5),
    "a hollow solid twice": ([UNIT, INNER[:, ::-1]] * 2, 7 / 8, [0.5] * 3, -0.25),
    "a core that fills the cavity": ([UNIT, INNER[:, ::-1], INNER], 1, [0.5] * 3, 0.5),
    "repeated facets": ([np.vstack([UNIT[:1], UNIT, UNIT[5:8]])], 1, [0.5] * 3, 0.5),
    "a facet repeated backwards": ([np.vstack([UNIT, UNIT[:1, ::-1]])], 1, [0.5] * 3, 0.5),
    "patches": ([UNIT[:2], UNIT[2:7], UNIT[7:]], 1, [0.5] * 3, 0.5),
    "a gap between solids": ([UNIT, UNIT + [1 + 2e-7, 0, 0]], 2, [1, 0.5, 0.5], 0.5),
    "a gap under a boss": ([UNIT, BOSS + [0, 0, 2e-7]], 1.125, [0.5, 0.5, 1], 0.25),
    "gaps between facets": ([UNIT + 2e-7 * RANDOM[:36].reshape(12, 3, 3)], 1, [0.5] * 3, 0.5),
}


def read(solids, digits=17):
    return nl.read_domain(write_stl("a.stl", [("", facets) for facets in solids], digits))


@pytest.mark.parametrize("digits", [17, None])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", BODIES)
def test_the_body_is_the_union_of_the_solids(name, turned, digits):
    solids, volume, place, depth = BODIES[name]
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7] if turned else [0, 0, 0]).as_matrix()
    domain = read([facets @ turn for facets in solids], digits)
    assert [domain.volume, *-domain.signed_distance([place @ turn])] == pytest.approx([volume, depth], abs=1e-5)


def test_solids_whose_facets_are_shuffled():
    facets = np.random.default_rng(0).permutation(np.vstack([UNIT, UNIT + [1, 0, 0], UNIT + [1, 1, 0]]))
    domain = read([facets], None)
    assert [domain.volume, *domain.signed_distance([[1, 0.5, 0.5], [1.5, 1, 0.5]])] == pytest.approx([3, -0.5, -0.5])


@settings(max_examples=40)
@example(106, 7)
@example(191, 7)
@example(204, None)
@given(st.integers(0, 10**6), st.sampled_from([None, 7, 17]))
def test_random_boxes_that_touch_and_overlap(seed, digits):
    rng = np.random.default_rng(seed)
    lowers = rng.integers(0, 3, (4, 3))
    uppers = rng.integers(lowers + 1, 5)
    filled = np.zeros((4, 4, 4), dtype=bool)
    for lower, upper in zip(lowers, uppers):
        filled[tuple(map(slice, lower, upper))] = True
    turn = Rotation.random(random_state=seed).as_matrix()
    domain = read([box_facets(*box) / 2 @ turn for box in zip(lowers, uppers)], digits)
    x = RANDOM[((RANDOM > 0) & (RANDOM < 2)).all(axis=1)]
    assert np.array_equal(domain.contains(x @ turn), filled[tuple((2 * x).astype(int).T)])
    assert domain.volume == pytest.approx(filled.sum() / 8, rel=1e-4)
    walls = sum(np.count_nonzero(np.diff(np.pad(filled, 1), axis=axis)) for axis in range(3))
    corners = domain.points[domain.cells[0][1]]
    area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1).sum() / 2
    assert area == pytest.approx(walls / 4, rel=1e-3)


def test_the_names_of_solids_are_boundaries():
    domain = nl.read_domain(write_stl("a.stl", [("main block", UNIT), ("boss", BOSS - [0, 0, 0.3]), ("", INNER + 3)]))
    places = [[0.1, 0.1, 1], [0.5, 0.5, 1.2], [0.25, 0.5, 1.1], [3.25, 3.5, 3.5]]
    found = {name: where(domain.on_boundary, name, *places) for name in domain.boundaries}
    assert found == {"main block": [1, 0, 0, 0], "boss": [0, 1, 1, 0], "3": [0, 0, 0, 1]}


@pytest.mark.parametrize("digits", [7, 17])
def test_heat_crosses_the_joint_of_turned_solids(digits):
    """Two half bars, side by side, carry on a whole one."""
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    halves = [box_facets([0, y, 1], [1, y + 0.5, 2]) for y in (0, 0.5)]
    solids = [("cold", UNIT[:2]), ("side", UNIT[2:])]
    for half in halves:
        solids += [("side", half[:2]), ("hot", half[2:4]), ("side", half[4:])]
    domain = nl.read_domain(write_stl("a.stl", [(name, facets @ turn) for name, facets in solids], digits))
    walls = {"cold": surface(0.0), "hot": surface(1.0), "side": nl.Flux(0)}
    result = nl.solve(nl.Problem(domain, nl.ConstantKernel(0.35), boundary=walls), nl.Meshfree(0.125))
    assert (result.flows["hot"].mean, result.volumes.sum()) == pytest.approx((0.5, 2), rel=1e-3)


def test_a_surface_of_polygons_that_are_not_convex(tmp_path):
    outline = [[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]]
    text = "".join(f"v {x} {y} {z}\n" for z in (0, 1) for x, y in outline) + "f 1 6 5 4 3 2\nf 7 8 9 10 11 12\n"
    text += "".join(f"f {k + 1} {(k + 1) % 6 + 1} {(k + 1) % 6 + 7} {k + 7}\n" for k in range(6))
    (tmp_path / "a.obj").write_text(text)
    domain = nl.read_domain("a.obj")
    assert facts(domain) == pytest.approx([3, 0, 0, 0, 2, 2, 1])
    assert domain.signed_distance([[1.3, 1.3, 0.99]]) == pytest.approx(0.3)


def test_a_full_solid_fills_its_hollow_twin():
    assert read([np.vstack([UNIT, INNER[:, ::-1]]), UNIT]).volume == pytest.approx(1)


def test_a_patch_that_repeats_facets_of_a_solid_keeps_its_name():
    domain = nl.read_domain(write_stl("a.stl", [("all", UNIT), ("bottom", UNIT[:2])]))
    assert where(domain.on_boundary, "bottom", [0.3, 0.5, 0], [0.3, 0.5, 1]) == [1, 0]


def test_an_inner_wall_is_not_called_an_opening():
    with pytest.raises(nl.InputError, match="inner wall that two volumes share"):
        read([UNIT, (UNIT + [0, 0, 1])[2:]])
