"""One measured job, in processes of its own: `python -m benchmarks.worker '<JSON arguments>'` prints a line of JSON."""

import json
import sys
import tracemalloc
from typing import Any
from unittest import mock

import numpy as np
from mpi4py import MPI

import nlframe as nl
from benchmarks import cases
from benchmarks.plain import peak_memory, timed
from nlframe.parallel.communicator import Communicator
from nlframe.solvers.petsc_engine import PetscEngine

WORLD = MPI.COMM_WORLD
FACTS = ("unknowns", "neighbours", "iterations")


def study(shape: str, divisions: int, nodes: int, **arguments: Any) -> dict[str, float]:
    """The time of a whole study, after a small one has loaded the libraries, and a figure of its answer."""
    nl.solve(*cases.disk(64, nl.SparseGrid(1)), comm=MPI.COMM_SELF)
    sampler = nl.SparseGrid(0) if nodes == 0 else nl.MonteCarlo(nodes, seed=2)
    built = getattr(cases, shape)(divisions, sampler)
    WORLD.barrier()
    seconds, result = timed(lambda: nl.solve(*built, **arguments))
    facts = result.statistics
    return {"seconds": seconds, "answer": facts["peak_mean"], **{name: facts[name] for name in FACTS}}


def counts(divisions: int) -> dict[str, float]:
    """The most that a rank allocates, by tracemalloc, and sends in one product with the operator."""
    multiply, swap = PetscEngine.multiply, Communicator.swap
    sent = []

    def counting(comm: Communicator, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        sent.extend(values.nbytes for values in outgoing.values())
        swap(comm, outgoing, incoming)

    def logged(engine: PetscEngine, x: np.ndarray) -> np.ndarray:
        sent.clear()
        with mock.patch.object(Communicator, "swap", counting):
            return multiply(engine, x)

    nl.solve(*cases.square(64, nl.SparseGrid(1)), comm=MPI.COMM_SELF)
    PetscEngine.multiply = logged
    tracemalloc.start()
    result = nl.solve(*cases.square(divisions, nl.SparseGrid(0)), ranks_per_solve=WORLD.size, gather=False)
    allocated, messages, size = np.max(
        WORLD.allgather([tracemalloc.get_traced_memory()[1], len(sent), sum(sent)]), axis=0
    )
    facts = {name: result.statistics[name] for name in ("ghosts", "unknowns")}
    return {"allocated": int(allocated), "messages": int(messages), "sent": int(size), **facts}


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
