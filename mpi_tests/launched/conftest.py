"""These tests start mpirun themselves, so they run under plain `pytest mpi_tests`."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from nlframe.parallel import launch
from nlframe.solvers.petsc_options import petsc

PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    # Tests run side by side, so ranks must not be pinned to the same core or spin on it.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@pytest.fixture
def start(tmp_path):
    """start(ranks, *arguments of python) gives a running process; whatever is left at the end is ended."""
    if launch.launched_ranks() > 1 or "OMPI_COMM_WORLD_SIZE" in os.environ:
        pytest.skip("starts mpirun itself")
    if petsc() is None or launch.mpi() is None or shutil.which("mpirun") is None:
        pytest.skip("needs PETSc and mpirun")
    started = []

    def begin(ranks, *arguments, environment=None, **streams):
        command = [*(["mpirun", "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | streams
        environment = os.environ | PERMISSIONS | (environment or {})
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, stdin=subprocess.DEVNULL, **streams)
        )
        return started[-1]

    yield begin
    for process in started:
        if process.poll() is None:
            process.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


@pytest.fixture
def run(start):
    """run(ranks, *arguments) gives the exit status and all that was printed."""

    def whole(*arguments, **options):
        process = start(*arguments, **options)
        printed = process.communicate(timeout=120)[0]
        return process.returncode, printed

    return whole
