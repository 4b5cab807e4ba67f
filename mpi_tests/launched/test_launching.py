"""What a user sees from mpirun."""

import os
import pty
import struct
import termios
from fcntl import ioctl

import pytest

from tests.helpers import ROOT, read_with_vtk

SCRIPT = """
import nlframe as nl
from mpi4py import MPI
from scipy import stats
rank = MPI.COMM_WORLD.rank

def source(x, xi):
    return {source}

{before}
problem = nl.Problem(nl.Ball([0, 0], 1), nl.ConstantKernel(0.28), source=source, variables=[stats.norm()])
nl.solve(problem, nl.Meshfree(0.1), nl.TensorGrid(5), {arguments}).report()
"""


def script(source="1.0", before="", arguments=""):
    return "-c", SCRIPT.format(source=source, before=before, arguments=arguments)


def test_the_readme_script(run, tmp_path):
    status, printed = run(2, ROOT / "examples" / "square.py")
    assert (status, printed.count("nlframe result"), printed.count("PETSc"), printed.count("node/s")) == (0, 1, 1, 0)
    data = read_with_vtk(tmp_path / "square.vtu")[1]
    assert (data["mean"].max(), data["std"].max()) == pytest.approx((0.077180196, 0.0144483831), rel=1e-6)


def test_the_cluster_example_with_its_job_scripts_options(run, tmp_path):
    options = (ROOT / "examples" / "cluster.slurm").read_text().split("cluster.py")[1].split()[2:]
    status, printed = run(2, ROOT / "examples" / "cluster.py", 8, 16, *options)
    assert (status, "cg + gamg" in printed) == (0, True), printed
    data = read_with_vtk(tmp_path / "cube" / "result.pvtu")[1]
    assert data["interior"][data["vtkGhostType"] == 0].sum() == 7**3


@pytest.mark.parametrize("count", [1, 3])
def test_an_uncaught_error_at_a_node_gives_one_traceback(count, run):
    status, printed = run(3, *script("1 / int(xi[0] < 2)", arguments=f"ranks_per_solve={count}"))
    assert status != 0
    assert (printed.count("in source"), printed.count("SolveError: At node 4, xi = (2.85697)")) == (1, 1)


def test_an_uncaught_error_on_one_rank_outside_solve_ends_the_job(run):
    status, printed = run(2, *script(before="1 / rank"))
    assert status != 0
    assert "ZeroDivisionError" in printed


def test_command_line_options_win(run):
    arguments = "ranks_per_solve=2, petsc_options={'pc_type': 'gamg'}"
    status, printed = run(
        2,
        *script(arguments=arguments),
        "-pc_type",
        "jacobi",
        "-ksp_converged_reason",
        "-kps_type",
        "cg",
        "-ksp_rtl",
        "1",
    )
    assert status == 0, printed
    assert "cg + jacobi" in printed
    assert "CONVERGED_RTOL" in printed
    assert (printed.count("Did you mean -ksp_type"), printed.count("did not use the options 'ksp_rtl'")) == (1, 1)


def test_the_command_line_is_read_when_the_script_has_imported_petsc_itself(run):
    status, printed = run(2, *script(before="from petsc4py import PETSc"), "-pc_type", "jacobi")
    assert (status, "cg + jacobi" in printed) == (0, True), printed


def test_an_mpirun_of_another_mpi_is_detected(run):
    status, printed = run(0, *script(), environment={"PMI_SIZE": "4", "PMI_RANK": "0"})
    assert status != 0
    assert "different MPI" in printed


def test_groups_work_without_petsc(run):
    status, printed = run(2, *script(), environment={"NLFRAME_BACKEND": "scipy"})
    assert status == 0, printed
    assert "SciPy" in printed
    assert "2 groups of 1" in printed


def test_one_bar_is_drawn_on_a_terminal(start):
    ours, theirs = pty.openpty()
    ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 100, 0, 0))
    assert start(2, *script(), stderr=theirs).wait(120) == 0
    os.write(theirs, b"end")
    assert os.read(ours, 1 << 16).count(b" 0/5 ") == 1
