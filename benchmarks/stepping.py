"""nlframe's time stepping against PETSc's TS, with the same matrix, steps and tolerance."""

import numpy as np

import nlframe as nl
from benchmarks import cases
from benchmarks.plain import RTOL, PlainLoop, check_agreement, timed
from nlframe.solvers.petsc_options import petsc
from scripts.doctables import markdown

END, STEPS = 0.05, 50


def _with_ts(study: cases.Study) -> np.ndarray:
    """ARKIMEX's L2 scheme, fully implicit: two L-stable stages with one matrix, like ours. One GAMG set-up per node."""
    library, loop, mean = petsc(), PlainLoop(study), 0.0
    for xi, weight in zip(loop.nodes, loop.weights):
        matrix = loop.matrix(xi)
        stiffness = library.Mat().createAIJ(
            matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=library.COMM_SELF
        )
        jacobian, (u, residual), shifts = stiffness.duplicate(copy=True), stiffness.createVecs(), [0.0]

        def function(ts, t, u, rate, out, stiffness=stiffness):
            stiffness.multAdd(u, rate, out)
            out.shift(-1.0)

        def derivative(ts, t, u, rate, shift, operator, _, shifts=shifts):
            if abs(shift - shifts[-1]) > 1e-9 * shift:
                operator.shift(shift - shifts[-1])
                shifts.append(shift)

        ts = library.TS().create(library.COMM_SELF)
        ts.setOptionsPrefix("bench_")
        options = {"ts_type": "arkimex", "ts_arkimex_type": "l2", "ts_adapt_type": "none", "snes_type": "ksponly"}
        options |= {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": 100 * RTOL, "pc_type": "gamg"}
        for name, value in options.items():
            library.Options("bench_")[name] = value
        ts.setIFunction(function, residual)
        ts.setIJacobian(derivative, jacobian)
        ts.setTimeStep(END / STEPS)
        ts.setMaxTime(2 * END)
        ts.setMaxSteps(STEPS)
        ts.setExactFinalTime(library.TS.ExactFinalTime.STEPOVER)
        ts.setFromOptions()
        ts.solve(u)
        mean = mean + weight * u.array[loop.order]
        for thing in (ts, jacobian, stiffness, u, residual):
            thing.destroy()
    return mean


def stepping() -> dict[str, str]:
    rows = []
    for name, study in (
        ("Square", cases.square(64, nl.TensorGrid([3, 1, 1, 1]))),
        ("Disk", cases.disk(72, nl.TensorGrid([3, 1, 1, 1]))),
    ):
        steady = nl.Problem(study[0].domain, study[0].kernel, study[0].coefficient, source=1.0)
        problem = nl.Problem(steady.domain, steady.kernel, steady.coefficient, source=1.0, initial=0.0)
        ours, result = timed(
            lambda problem=problem, study=study: nl.solve(problem, *study[1:], times=[END], time_step=END / STEPS)
        )
        theirs, mean = timed(lambda steady=steady, study=study: _with_ts((steady, *study[1:])))
        check_agreement(name, result.mean[0, result.interior], mean, 1e-4)
        rows.append(
            [
                f"{name}, {result.statistics['unknowns']:,} unknowns",
                f"{ours:.2f}",
                f"{theirs:.2f}",
                f"**{theirs / ours:.1f}**",
            ]
        )
    return {"stepping": markdown([f"3 nodes, {STEPS} steps", "nlframe, s", "PETSc TS, s", "Ratio"], rows)}
