"""The tuned path: reuse, retries, residuals, options, and what is printed."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import nlframe as nl
from nlframe.parallel.resources import cgroup_limit
from nlframe.solvers import preconditioners
from nlframe.solvers.engine import Correction
from tests.helpers import DISK, UNIT, centre, needs_petsc, section_5, surface, through_load


def on_disk(coefficient, variables=(), divisions=24, **arguments):
    problem = nl.Problem(
        DISK, nl.ConstantKernel(2.8 / divisions), coefficient, source=1.0, variables=variables, **arguments
    )
    return problem, nl.Meshfree(1 / divisions)


def test_multigrid_is_built_once_and_guesses_save_iterations():
    arguments = on_disk(section_5(4)[0].coefficient)
    few, many = (nl.solve(*arguments, nl.MonteCarlo(count)).statistics for count in (2, 120))
    assert many["setups"] == 1
    assert many["iterations"] / 120 < 0.7 * few["iterations"] / 2


@pytest.mark.parametrize("domain", [DISK, UNIT])
def test_the_preconditioner_is_rebuilt_when_iterations_climb(domain):
    class GrowingContrast(nl.StochasticSampler):
        def rule(self, variables):
            return [[0.0], [0.0], [7.0]], [0.25, 0.25, 0.5]

    def checks(x, xi):
        return np.exp(xi[0] * np.sign(np.sin(17 * x[:, 0] + 0.1) + np.sin(17 * x[:, 1] + 0.1) - 0.7))

    kernel, scheme = nl.ConstantKernel(2.8 / 48), nl.Meshfree(1 / 48)
    problem = nl.Problem(domain, kernel, checks, source=1.0, variables=[stats.norm()])
    result = nl.solve(problem, scheme, GrowingContrast(), rtol=1e-9)
    assert result.statistics["retries"] >= 1
    alone = [
        nl.solve(nl.Problem(domain, kernel, lambda x, s=s: checks(x, [s]), source=1.0), scheme).mean for s in (0, 7)
    ]
    np.testing.assert_allclose(result.mean, np.mean(alone, axis=0), atol=1e-6 * result.mean.max())


def test_a_solver_that_claims_success_is_not_believed(monkeypatch):
    monkeypatch.setattr(preconditioners.Preconditioner, "_iterate", lambda self, r, *others: Correction(0 * r, 1))
    with pytest.raises(nl.SolveError, match=r"At node \d+, xi = .*relative residual of 1.*fresh preconditioner"):
        nl.solve(*section_5(8), nl.SparseGrid(1))


def test_round_off_counts_as_converged_on_a_fine_grid():
    problem = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(3.8e-5), source=2.0, boundary=surface(0.0))
    result = nl.solve(problem, nl.Meshfree(1e-5), rtol=1e-14)
    assert result.mean.max() == pytest.approx(0.25, rel=1e-6)


def test_no_data_give_zero():
    assert not nl.solve(*section_5(8, source=0.0), nl.SparseGrid(1)).mean.any()


@pytest.mark.parametrize("boundary", [0.0, surface(0.0)])
def test_the_stand_in_agrees_with_petsc(boundary, monkeypatch):
    arguments = (*on_disk(section_5(4)[0].coefficient, boundary=boundary), nl.SparseGrid(1))
    first = nl.solve(*arguments, rtol=1e-11)
    monkeypatch.setenv("NLFRAME_BACKEND", "scipy")
    second = nl.solve(*arguments, rtol=1e-11)
    assert "SciPy" in str(second)
    np.testing.assert_allclose([first.mean, first.std], [second.mean, second.std], atol=1e-11)
    with pytest.raises(nl.InputError, match="petsc4py"):
        nl.solve(*arguments, petsc_options={"pc_type": "hypre"})


@needs_petsc
@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({"pc_type": "icc"}, "cg + icc"),
        ({"-pc_type": "gamg", "pc_gamg_threshold": 0.01}, "cg + gamg"),
        ({"ksp_type": "preonly", "pc_type": "lu"}, "preonly + lu"),
        ({"ksp_type": "gmres", "pc_type": "jacobi"}, "gmres + jacobi"),
        ({"ksp_type": "bcgs"}, "bcgs + sine transform"),
        ({"ksp_rtol": 1e-2, "ksp_monitor": False, "ksp_converged_reason": True}, "cg + sine transform"),
    ],
)
def test_petsc_options(options, solver):
    plain = nl.solve(*section_5(16), nl.SparseGrid(1), rtol=1e-10)
    result = nl.solve(*section_5(16), nl.SparseGrid(1), rtol=1e-10, petsc_options=options)
    assert result.statistics["solver"] == solver
    assert result.statistics["residual"] <= 1e-10
    np.testing.assert_allclose(result.std, plain.std, atol=1e-9)
    assert nl.solve(*section_5(16), nl.SparseGrid(0)).statistics["solver"] == "cg + sine transform"


@needs_petsc
def test_wrong_petsc_options_are_never_silent():
    arguments = (*section_5(16), nl.SparseGrid(1))
    with pytest.raises(nl.InputError, match="hyper"):
        nl.solve(*arguments, petsc_options={"pc_type": "hyper"})
    with pytest.raises(nl.InputError, match="gmers"):
        nl.solve(*arguments, petsc_options={"ksp_type": "gmers"})
    with pytest.warns(nl.NlframeWarning, match="pc_tpye"):
        nl.solve(*arguments, petsc_options={"pc_tpye": "icc"})
    for options in ({"ksp_max_it": 2, "pc_type": "jacobi"}, {"ksp_type": "preonly", "pc_type": "jacobi"}):
        with pytest.raises(nl.SolveError, match="At node"):
            nl.solve(*arguments, petsc_options=options)


def test_what_does_not_take_xi_is_evaluated_once():
    calls = []

    def counted(name):
        return lambda x: calls.append(name) or 1.0

    problem = nl.Problem(
        UNIT,
        nl.ConstantKernel(0.3),
        counted("a"),
        source=lambda x, xi: xi[0],
        boundary=counted("g"),
        variables=[stats.norm()],
    )
    nl.solve(problem, nl.Meshfree(0.1), nl.MonteCarlo(10))
    assert sorted(calls) == ["a", "g"]


def test_signatures():
    seen = []
    problem, scheme = section_5(
        4, source=lambda x, omega, scale=2.0: seen.append((len(omega), scale)) or 1.0, variables=[stats.norm()]
    )
    nl.solve(problem, scheme, nl.SparseGrid(0))
    assert seen == [(5, 2.0)]


def test_blas_has_one_thread_during_the_solve_and_its_own_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    during = []
    with threadpool_limits(2):
        before = threads()
        nl.solve(*section_5(4, coefficient=lambda x: during.append(threads()) or 1.0))
        assert (during, threads()) == ([{1}], before)


def test_memory_does_not_grow_with_the_nodes():
    def peak(count):
        tracemalloc.start()
        nl.solve(
            *section_5(24, coefficient=1.0, source=lambda x, xi: xi[0], variables=[stats.norm()]), nl.MonteCarlo(count)
        )
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(1000)[0] < 1.1 * peak(100)[0]


def test_a_small_variance_survives_a_large_mean():
    result = nl.solve(*through_load(lambda xi: 1e6 + 1e-3 * xi.sum(), [stats.norm()] * 4), nl.SparseGrid(4), rtol=1e-14)
    assert centre(result, result.std) == pytest.approx(2e-3, rel=1e-4)


def test_a_negative_variance_is_reported():
    with pytest.warns(nl.NlframeWarning, match="variance of u comes out negative"):
        result = nl.solve(*through_load(lambda xi: float(not xi.any()), [stats.norm()] * 3), nl.SparseGrid(1))
    assert np.isfinite(result.std).all()


def test_summary_and_progress(capfd):
    result = nl.solve(*section_5(8), nl.SparseGrid(2))
    assert capfd.readouterr() == ("", "")
    for words in ("225 unknowns", "41 nodes", "84.7%", "back end", "ranks", "iterations", "set-up"):
        assert words in str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    nl.solve(*section_5(8), nl.SparseGrid(2), progress=True)
    assert "41/41" in capfd.readouterr().err


def test_the_module_reports_the_back_end():
    printed = subprocess.run(
        [sys.executable, "-m", "nlframe"],
        env={"NLFRAME_BACKEND": "scipy", "PATH": "/usr/bin:/bin"},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert "SciPy stand-in" in printed.stdout


def test_mpirun_without_mpi4py_is_refused():
    script = "import sys; sys.modules['mpi4py'] = None; import nlframe as nl; nl.solve(None, None)"
    ended = subprocess.run(
        [sys.executable, "-c", script], env={"OMPI_COMM_WORLD_SIZE": "2"}, capture_output=True, text=True, timeout=100
    )
    assert ended.returncode != 0
    assert "Install mpi4py" in ended.stderr


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job_7/step_0", {"job_7/memory.max": "4000", "job_7/step_0/memory.max": "max"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "4000",
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
                "memory/other/memory.limit_in_bytes": "10",
            },
        ),
    ],
)
def test_a_batch_jobs_memory_limit_is_found(groups, files, tmp_path):
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit + "\n")
    assert cgroup_limit(groups, tmp_path) == 4000
