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
    # The local limit at the centre, by Chebyshev collocation. Second order leaves about h² of it.
    assert (data["mean"].max(), data["std"].max()) == pytest.approx((0.0765677169, 0.0143748117), rel=1e-3)


@pytest.mark.slow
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


@pytest.mark.slow
def test_one_bar_is_drawn_on_a_terminal(start):
    ours, theirs = pty.openpty()
    ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 100, 0, 0))
    assert start(2, *script(), stderr=theirs).wait(120) == 0
    os.write(theirs, b"end")
    drawn = os.read(ours, 1 << 16)
    assert b" 5/5 " in drawn
    assert drawn.count(b"\n") == 1  # A bar is drawn again and again on one line, which it ends when it closes.


def test_a_solve_on_part_of_the_world_and_then_on_all_of_it(run):
    before = """
part = MPI.COMM_WORLD.Split(int(rank < 2))
if rank < 2:
    bar = nl.Problem(nl.Box([0, 0], [1, 1]), nl.ConstantKernel(0.14), source=1.0)
    nl.solve(bar, nl.Meshfree(0.05), comm=part, ranks_per_solve=2).report()
"""
    status, printed = run(3, *script(before=before, arguments="ranks_per_solve=3"))
    assert (status, printed.count("nlframe result"), printed.count("PETSc")) == (0, 2, 2), printed


def test_a_scripts_own_flags_are_left_to_it(run):
    flags = ["--mat_file", "steel.csv", "--help", "-h", "-n", "3", "--pc_type", "mine", "-pc_type", "jacobi"]
    status, printed = run(2, *script(), *flags)
    assert (status, "cg + jacobi" in printed, "arning" in printed, "WARNING" in printed) == (0, True, False, False)


def test_options_that_worked_are_not_called_unused_and_idle_ones_are(run):
    status, printed = run(2, *script(arguments="petsc_options={'pc_type': 'jacobi'}"), "-mat_type", "dense")
    assert (status, "did not use" in printed, printed.count("'mat_type' have no effect")) == (0, False, 1), printed


AFTERWARDS = """
import os, subprocess, sys
child = "import nlframe as nl; nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.3)), nl.Meshfree(0.1))"
assert subprocess.run([sys.executable, "-c", child], timeout=100).returncode == 0
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("the pipe is Python's")
"""


@pytest.mark.slow
def test_a_ranks_child_can_solve_and_its_signals_stay_its_own(run):
    status, printed = run(2, "-c", script()[1] + AFTERWARDS)
    assert (status, printed.count("the pipe is Python's")) == (0, 2), printed


CHILDREN = """
import multiprocessing, subprocess, sys
import nlframe as nl
SOLVE = "nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.3)), nl.Meshfree(0.1)).statistics['ranks']"
subprocess.run([sys.executable, "-c", f"import nlframe as nl; assert {SOLVE} == 1"], check=True, timeout=100)
assert eval(SOLVE) == 2
forked = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(eval(SOLVE) - 1))
forked.start()
forked.join()
assert (forked.exitcode, eval(SOLVE)) == (0, 2)
"""


def test_a_child_solves_alone_before_its_rank_has_solved_and_when_forked(run):
    status, printed = run(2, "-c", CHILDREN)
    assert status == 0, printed


@pytest.mark.slow
def test_a_warm_start_takes_no_lock(run):
    assert run(0, *script())[0] == 0
    before = "import fcntl; fcntl.flock = lambda *arguments: print('locked')"
    status, printed = run(2, *script(before=before))
    assert (status, "locked" in printed) == (0, False), printed


@pytest.mark.slow
def test_ranks_with_no_cache_compile_without_a_lock(run):
    before = """
import fcntl
from numba.core import caching
fcntl.flock = lambda *arguments: print('locked')
caching._CacheLocator.ensure_cache_path = lambda self: open('/')  # As on a read-only disk, even for root.
"""
    status, printed = run(2, *script(before=before))
    assert (status, "locked" in printed) == (0, False), printed


def test_a_shell_from_srun_is_not_taken_for_a_launch(run):
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    status, printed = run(0, *script(), environment=step | {"SLURM_PTY_PORT": "1"})
    assert status == 0, printed
    status, printed = run(0, *script(), environment=step)
    assert (status != 0, "--mpi=pmix" in printed) == (True, True), printed


@pytest.mark.parametrize(
    ("module", "reason"),
    [
        ("raise ImportError('libpetsc.so: cannot open shared object file')", "libpetsc.so: cannot open"),
        ("ScalarType = complex", "computes in complex128"),
    ],
)
@pytest.mark.slow
def test_a_rejected_petsc_is_explained(module, reason, run, tmp_path):
    (tmp_path / "petsc4py").mkdir()
    (tmp_path / "petsc4py" / "__init__.py").write_text("def init(*arguments, **keywords): pass")
    (tmp_path / "petsc4py" / "PETSc.py").write_text(module)
    status, printed = run(2, *script())
    assert (status, printed.count(reason), "SciPy stands in" in printed) == (0, 1, True), printed


def test_a_rank_that_ends_without_closing_its_system_hangs_no_other(run):
    lines = [
        "import nlframe as nl; from mpi4py import MPI",
        "system = nl.assemble(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28)), nl.Meshfree(0.1))",
        "system.solve()",
    ]
    assert run(2, "-c", "\n".join(lines))[0] == 0
    status, printed = run(2, "-c", "\n".join([*lines, "if MPI.COMM_WORLD.rank == 0: system.matrix()"]))
    assert status != 0
    assert "Another rank has ended" in printed
