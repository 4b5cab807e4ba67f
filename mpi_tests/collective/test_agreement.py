"""Any division of the work gives the answer of one rank alone."""

import functools

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from examples.paper.walls import SHELL, turned_box
from tests.helpers import (
    ANNULUS,
    DISK,
    ROOT,
    UNIT,
    cell_sizes,
    jittered,
    lattice,
    needs_petsc,
    read_with_vtk,
    section_5,
    surface,
)
from tests.mesh_files import box_facets, write_stl
from tests.test_vtk_files import image, write_xml

pytestmark = needs_petsc
OUTPUTS = {"peak": lambda x, u: u.max(), "moment": lambda x, u: x[::3, 0] @ u[::3]}
WALLS = {"xmin": surface(lambda x, xi: xi[1]), "xmax": 1.0, "rest": nl.Flux(lambda x: x[:, 0])}


def conductivity(x, xi):
    return np.exp(0.2 * xi[0] * (1.5 + x[:, 0]) + 0.1 * xi[1] * x[:, -1])


def layers(x, xi):
    return conductivity(x, xi) * np.where(x[:, 0] > 0.4, 100, 1)


class TwoPoint(nl.Coefficient):
    def bond(self, x, y, xi):
        return conductivity((x + y) / 2, xi) + 0.2 * x[:, 0] * y[:, 0]


def case(
    domain, h, boundary=0.0, scheme=None, sampler=None, coefficient=conductivity, source=1.0, ratio=2.8, **arguments
):
    initial = (lambda x: x[:, 0]) if "times" in arguments else None
    variables = [stats.norm(), stats.uniform(-1, 2)]
    problem = nl.Problem(
        domain,
        nl.ConstantKernel(ratio * h),
        coefficient,
        source=source,
        boundary=boundary,
        variables=variables,
        initial=initial,
    )
    return functools.partial(
        nl.solve,
        problem,
        scheme or nl.Meshfree(h),
        sampler or nl.SparseGrid(1),
        rtol=1e-11,
        outputs=OUTPUTS,
        **arguments,
    )


def part():
    domain = nl.read_domain(ROOT / "examples" / "part.msh")
    field = nl.KarhunenLoeve(domain, nl.GaussianCovariance(0.1), modes=2, log=True, resolution=100)
    return case(
        domain, 0.06, {"hole": surface(1.0), "rest": nl.Flux(0)}, coefficient={"steel": field, "ceramic": conductivity}
    )


BAR = lattice([0, 0], [3, 0.9], 0.1)
NOTCHED = BAR[(abs(BAR[:, 0] - 1.5) > 0.15) | (BAR[:, 1] < 0.45)]
HEATER = nl.Flux(lambda x, xi: 10.0 * (abs(x[:, 0] - 0.3 - 0.1 * xi[1]) < 0.01))
EDGES = {"edge0": surface(0.0), "edge1": surface(lambda x: x[:, 1]), "edge3": 1.0, "rest": nl.Flux(1.0)}
CASES = {
    "section 5": lambda: functools.partial(nl.solve, *section_5(16), nl.SparseGrid(2), rtol=1e-11),
    "1-D": lambda: case(nl.Box(0, 1), 0.02),
    "3-D with flux": lambda: case(nl.Box([0] * 3, [1, 0.8, 0.7]), 0.1, WALLS),
    "cell centres": lambda: case(UNIT, 0.05, WALLS, nl.Meshfree(0.05, centered=True)),
    "disk, surface data": lambda: case(DISK, 0.07, surface(0.0), surrogate=True),
    "annulus, flux": lambda: case(ANNULUS, 0.07, {"inner": surface(1.0), "outer": nl.Flux(1.0)}),
    "flux everywhere": lambda: case(DISK, 0.07, nl.Flux(-0.5)),
    "two-point": lambda: case(UNIT, 0.05, coefficient=TwoPoint()),
    "midpoint": lambda: case(DISK, 0.1, scheme=nl.Midpoint(0.1)),
    "cloud": lambda: case(DISK, 0.08, surface(0.0), nl.Meshfree(points=jittered(DISK, 0.08, 0)), ratio=3.5),
    "cloud as a body": lambda: case(nl.CloudDomain(BAR, BAR[:, 0] < 0.25), 0.1, scheme=nl.Meshfree()),
    "mesh with regions": part,
    "turned box, all kinds": lambda: case(turned_box(17), 0.04, EDGES, coefficient=layers),
    "named Dirichlet walls": lambda: case(UNIT, 0.05, dict.fromkeys(UNIT.boundaries, surface(lambda x: x[:, 0] ** 2))),
    "slit and heater": lambda: case(UNIT - nl.Box([0.47, 0.2], [0.53, 0.8]), 0.05, WALLS | {"rest": HEATER}),
    "heater on a box": lambda: case(UNIT, 0.05, WALLS | {"rest": HEATER}),
    "3-D shell": lambda: case(SHELL, 0.2, {"inner": surface(1.0), "outer": nl.Flux(1.0)}),
    "cloud with a joint": lambda: case(
        UNIT, 0.03, WALLS, nl.Meshfree(points=jittered(UNIT, 0.03, 0)), coefficient=layers
    ),
    "notched cloud": lambda: case(nl.CloudDomain(NOTCHED, NOTCHED[:, 0] < 0.25), 0.1, scheme=nl.Meshfree()),
    "Monte Carlo": lambda: case(UNIT, 0.1, sampler=nl.MonteCarlo(11, seed=4)),
    "quasi-Monte Carlo": lambda: case(UNIT, 0.1, sampler=nl.QuasiMonteCarlo(16)),
    "adaptive": lambda: case(UNIT, 0.1, sampler=nl.AdaptiveSparseGrid(1e-4), surrogate=True),
    "in time": lambda: case(UNIT, 0.1, WALLS, source=lambda x, t: t, times=[0.02, 0.1], time_tol=1e-2, surrogate=True),
    "a pulse in one corner": lambda: case(
        UNIT,
        0.2,
        WALLS,
        sampler=nl.TensorGrid([2, 1]),
        source=lambda x, t: 100.0 * (0.31 < t < 0.32) * (x.sum(axis=1) > 1.5),
        times=[0.5],
        time_step=0.1,
    ),
    "in time on a disk": lambda: case(DISK, 0.1, nl.Flux(0), sampler=nl.TensorGrid([2, 1]), times=[1], time_step=0.25),
    "more ranks than nodes": lambda: case(UNIT, 0.1, sampler=nl.SparseGrid(0)),
    "ranks with no point": lambda: case(UNIT, 0.5, surface(0.0)),
    "ranks with no point, not a box": lambda: case(UNIT - nl.Box([0.5, 0.5], [1, 1]), 1 / 3, ratio=2.2),
    "ranks with no point of a cloud": lambda: case(
        nl.Box(0, 1), 0.5, scheme=nl.Meshfree(points=np.arange(-1, 2.1, 0.5))
    ),
    "user's options": lambda: case(UNIT, 0.05, petsc_options={"ksp_type": "gmres", "pc_type": "bjacobi"}),
}


def figures(result):
    found = [result.mean, result.std, result.volumes, *(output.values for output in result.outputs.values())]
    found += [result.imbalance, *(flow.values for flow in result.flows.values())]
    if result.error is not None:
        found.append(result.error.std)
    if result._record.coefficients is not None:
        found += [result(0.3 * np.ones(2)), result.outputs["peak"].std]
    return np.concatenate([np.ravel(values) for values in found])


def assert_same(result, expected):
    for name in ("points", "interior", "nodes"):
        assert np.array_equal(getattr(result, name), getattr(expected, name))
    np.testing.assert_allclose(figures(result), figures(expected), atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_every_layout_agrees_with_one_rank(name, world, layouts, alone):
    solve = CASES[name]()
    expected = solve(comm=alone)
    for count in layouts:
        result = solve(ranks_per_solve=count)
        assert (result.statistics["ranks"], result.statistics["ranks_per_solve"]) == (world.size, count)
        assert_same(result, expected)


def test_communicators_that_the_user_split_off(world, alone):
    half = world.Split(world.rank % 2)
    solve = case(DISK, 0.1, source=1.0 + world.rank % 2)
    for count in (1, half.size):
        assert_same(solve(comm=half, ranks_per_solve=count), solve(comm=alone))
    half.Free()


def test_the_work_is_really_divided(world):
    seen = []
    solve = case(DISK, 0.02, coefficient=lambda x, xi: seen.append(len(x)) or 1.0, sampler=nl.MonteCarlo(12))
    whole = len(solve(ranks_per_solve=1).points)
    assert seen.count(whole) == 12 // world.size
    seen.clear()
    solve(ranks_per_solve=world.size)
    assert seen.count(max(seen)) == 12
    assert max(seen) < 1.25 * whole / world.size


def test_the_default_layout_follows_the_job(world):
    assert case(UNIT, 0.05, sampler=nl.MonteCarlo(12))().statistics["ranks_per_solve"] == 1
    assert nl.solve(*section_5(128, coefficient=1.0)).statistics["ranks_per_solve"] == world.size


def test_a_field_is_identical_on_all_ranks(world):
    modes = nl.KarhunenLoeve(DISK, nl.ExponentialCovariance(), modes=6, resolution=300).eigenfunctions(BAR)
    assert np.array_equal(modes, world.bcast(modes))


@pytest.mark.parametrize("name", ["disk, surface data", "3-D with flux", "cloud", "in time", "ranks with no point"])
def test_parts_make_up_the_whole(name, world, layouts, alone, folder):
    solve = CASES[name]()
    whole = solve(comm=alone)
    whole.write(folder / "whole.vtu")
    dim, rows = whole.points.shape[1], np.lexsort(whole.points.T)
    for count in layouts:
        piece = solve(ranks_per_solve=count, gather=False)
        points, std = np.concatenate(world.allgather(piece.points)), np.concatenate(world.allgather(piece.std), axis=-1)
        np.testing.assert_allclose(std[..., np.lexsort(points.T)], whole.std[..., rows], atol=1e-8)
        path = folder / ("parts.pvtu" if whole.times is None else "parts.pvd")
        piece.write(path)
        cloud = nl.read_points(path)
        np.testing.assert_allclose(
            cloud.data["mean"][..., np.lexsort(cloud.points.T)], whole.mean[..., rows], atol=1e-8
        )
        grids = [
            read_with_vtk(file)[2]
            for file in (
                folder / "whole.vtu",
                path if whole.times is None else folder / f"parts_0001.{'p' * (world.size > 1)}vtu",
            )
        ]
        sizes = [cell_sizes(grid, {2: "Area", 3: "Volume"}[dim]).sum() for grid in grids]
        assert sizes[1] == pytest.approx(sizes[0])
        if world.size > 1:
            with pytest.raises(nl.InputError, match="pvtu"):
                piece.write(folder / "parts.vtu")


def test_all_ranks_or_any_one_may_write(world, folder):
    result = case(UNIT, 0.1)()
    result.write(folder / "all.vtu")
    assert np.array_equal(nl.read_points(folder / "all.vtu").data["std"], result.std)
    if world.rank == world.size - 1:
        result.write(folder / "one.csv")
    world.barrier()
    assert sorted(path.name for path in folder.iterdir()) == ["all.vtu", "one.csv"]
    with pytest.raises(nl.InputError, match="could not be written"):
        result.write(folder / "one.csv" / "under a file.vtu")


@pytest.mark.parametrize("name", ["two.stl", "block.vti"])
def test_every_rank_reads_the_same_body(name, world, alone, folder):
    """The union of solids and VTK's process of its own both run on each rank."""
    if world.rank == 0:
        write_stl(folder / "two.stl", [("a", box_facets(0, 1)), ("b", box_facets(0.45, 1.3))])
        write_xml(image(), str(folder / "block.vti"))
    world.barrier()
    solve = case(nl.read_domain(folder / name), 0.16, surface(0.0), sampler=nl.SparseGrid(0), ratio=2.3)
    assert_same(solve(ranks_per_solve=world.size), solve(comm=alone))
