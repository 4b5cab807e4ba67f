"""These tests run on every rank of `mpirun -n N python -m mpi4py -m pytest -x mpi_tests/collective`."""

import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from nlframe.parallel import launch


@pytest.fixture
def world():
    if launch.mpi() is None:
        pytest.skip("needs MPI")
    return launch.mpi().COMM_WORLD


@pytest.fixture
def folder(world):
    """One folder for all ranks."""
    path = Path(world.bcast(tempfile.mkdtemp() if world.rank == 0 else None))
    yield path
    world.barrier()
    if world.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def layouts(world):
    """Every ranks_per_solve that divides the ranks."""
    return [count for count in range(1, world.size + 1) if world.size % count == 0]


@pytest.fixture
def alone(world):
    return launch.mpi().COMM_SELF


def pytest_runtest_logreport(report):
    # A rank whose assertion fails would leave the others waiting.
    if report.failed and launch.launched_ranks() > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True)
        launch.mpi().COMM_WORLD.Abort(1)
