"""Cracks, films, wells, pores and fluxes give the same answer on any ranks."""

import warnings

import numpy as np
import pytest

import nlframe as nl
from tests.everything import assert_same, everything
from tests.helpers import DISK, UNIT, cell_sizes, cube, flow_cell, needs_petsc, read_with_vtk, solved

pytestmark = needs_petsc
LOOP = nl.Crack([[0.21, 0.21], [0.79, 0.21], [0.79, 0.79], [0.21, 0.79], [0.21, 0.21]])


@pytest.mark.parametrize("arguments", [{}, {"in_time": True}, {"cloud": True, "surrogate": True}])
def test_everything_at_once(arguments, layouts, alone):
    expected = everything(comm=alone, **arguments)
    for count in layouts:
        assert_same(everything(ranks_per_solve=count, **arguments), expected)


def test_a_checkpoint_resumes_on_other_ranks(world, folder, alone):
    everything(ranks_per_solve=1, checkpoint=folder)
    assert_same(everything(ranks_per_solve=world.size, checkpoint=folder), everything(comm=alone))


def layer(x):
    return np.where(abs(x[:, 0] - 0.5) < 0.02, 1e-3, 1)


def slanted(x, cladding=1.0):
    offsets = abs(x[:, 1] - 0.3 - 0.4 * x[:, 0])
    return np.select([offsets < 0.015, offsets < 0.025], [1e3, cladding], 1.0)


def wire(x):
    return np.where(np.linalg.norm(x[:, 1:] - 0.55, axis=1) < 0.05, 1e3, 1.0)


SHARP = {"boundary": flow_cell(2), "interfaces": "sharp"}
CASES = {
    "a barrier at a hole": (UNIT - nl.Ball([0.5, 0.5], 0.23), 0.05, SHARP | {"coefficient": layer}, 0),
    "a slanted conductor": (UNIT, 0.05, SHARP | {"coefficient": slanted}, 0),
    "a clad conductor": (UNIT, 0.05, SHARP | {"coefficient": lambda x: slanted(x, 1e-2)}, 1),
    "a wire": (cube(3), 0.1, SHARP | {"boundary": flow_cell(3), "coefficient": wire}, 1),
    "an island": (UNIT, 0.05, {"boundary": flow_cell(2), "cracks": LOOP}, 1),
    "a leapt layer": (UNIT, 0.05, {"boundary": flow_cell(2), "coefficient": layer}, 1),
    "a free surface": (UNIT, 0.05, {"boundary": flow_cell(2) | {"rest": nl.FreeSurface()}}, 0),
    "a film all round": (DISK, 0.1, {"boundary": nl.Robin(3.0, 1.0), "source": nl.PointSource([0, 0], 1)}, 0),
    "ranks with no point": (UNIT, 0.5, {"source": nl.PointSource([0.4, 0.5], 1)}, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_results_and_warnings_agree(name, world, alone):
    domain, h, data, count = CASES[name]
    results, messages = [], []
    for comm in (alone, world):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            options = {"comm": comm, "ranks_per_solve": comm.size, "flux": True, "rtol": 1e-12}
            results.append(solved(domain, h, options=options, **data))
        messages.append([str(warning.message) for warning in caught])
    assert_same(*results)
    assert len(messages[0]) == count
    assert world.bcast(messages[1]) == messages[0]


def test_a_load_on_an_island_is_refused_on_every_rank(world):
    with pytest.raises(nl.InputError, match="no steady state"):
        solved(UNIT, 0.05, cracks=LOOP, source=nl.PointSource([0.3, 0.3], 1), options={"ranks_per_solve": world.size})


def test_pieces_leave_the_same_cells_out(world, folder, alone):
    everything(gather=False, ranks_per_solve=world.size).write(folder / "parts.pvtu")
    everything(comm=alone).write(folder / f"whole{world.rank}.vtu")
    world.barrier()
    parts, whole = (read_with_vtk(folder / name) for name in ("parts.pvtu", f"whole{world.rank}.vtu"))
    assert cell_sizes(parts[2], "Area").sum() == pytest.approx(cell_sizes(whole[2], "Area").sum())
    assert parts[1]["flux_mean"].max(axis=0) == pytest.approx(whole[1]["flux_mean"].max(axis=0))
