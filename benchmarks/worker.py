"""One measured job, in processes of its own: `python -m benchmarks.worker '<JSON arguments>'` prints a line of JSON."""

import json
import sys
import tracemalloc
from typing import Any

import numpy as np
from mpi4py import MPI

import nlframe as nl
from benchmarks import cases
from benchmarks.plain import peak_memory, timed
from nlframe.solvers import petsc_options
from nlframe.solvers.petsc_engine import PetscEngine

WORLD = MPI.COMM_WORLD


def study(shape: str, divisions: int, nodes: int, **arguments: Any) -> dict[str, float]:
    """The time of a whole study, after a small one has loaded the libraries, and a figure of its answer."""
    nl.solve(*cases.disk(8, nl.SparseGrid(0)), comm=MPI.COMM_SELF)
    sampler = (
        nl.SparseGrid(0) if nodes == 1 else nl.QuasiMonteCarlo(nodes) if nodes < 16 else nl.MonteCarlo(nodes, seed=2)
    )
    WORLD.barrier()
    seconds, result = timed(lambda: nl.solve(*getattr(cases, shape)(divisions, sampler), **arguments))
    return {"seconds": seconds, "answer": result.statistics["peak_mean"], "unknowns": result.statistics["unknowns"]}


def counts(divisions: int) -> dict[str, float]:
    """The most that a rank allocates, by tracemalloc, and sends in one product with the matrix, by PETSc's log."""
    library, multiply = petsc_options.petsc(), PetscEngine.multiply
    library.Log.begin()
    event = library.Log.Event("product")

    def logged(engine: PetscEngine, x: np.ndarray) -> np.ndarray:
        multiply(engine, x)  # The first product also sets up the exchange.
        with event:
            return multiply(engine, x)

    nl.solve(*cases.square(8, nl.SparseGrid(0)), comm=MPI.COMM_SELF)
    PetscEngine.multiply = logged
    tracemalloc.start()
    result = nl.solve(*cases.square(divisions, nl.SparseGrid(0)), ranks_per_solve=WORLD.size, gather=False)
    log = event.getPerfInfo()
    calls = 2 * log["count"]  # PETSc counts a message where it is sent and where it is received.
    mine = [tracemalloc.get_traced_memory()[1], log["numMessages"] / calls, log["messageLength"] / calls]
    allocated, messages, sent = np.max(WORLD.allgather(mine), axis=0)
    return {
        "allocated": allocated,
        "messages": messages,
        "sent": sent,
        "ghosts": result.statistics["ghosts"],
        "unknowns": result.statistics["unknowns"],
    }


def modes() -> dict[str, float]:
    """100 modes of a rough field on a body of 200,000 scattered points, and one solve with them."""

    def run() -> nl.Result:
        body = nl.CloudDomain(cases.jittered_disk(250))
        field = nl.KarhunenLoeve(body, nl.ExponentialCovariance(0.25, 0.5), modes=100, log=True)
        return nl.solve(
            nl.Problem(body, nl.ConstantKernel(2.8 / 250), field, source=1.0), nl.Meshfree(), nl.MonteCarlo(1)
        )

    seconds, result = timed(run)
    return {"seconds": seconds, "points": len(result.points)}


def main() -> None:
    arguments = json.loads(sys.argv[1])
    found = {"study": study, "counts": counts, "modes": modes}[arguments.pop("job", "study")](**arguments)
    found["memory"] = WORLD.allreduce(peak_memory(), MPI.MAX)
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
