"""A study to kill: `long_study.py kind folder ranks_per_solve pause`. It prints its process id, and a line per node."""

import os
import sys
import time

import numpy as np
from scipy import stats

import nlframe as nl
from nlframe.study import checkpoint

KINDS = {
    "draws": (nl.MonteCarlo(150), {}),
    "grid": (nl.SparseGrid(4), {"surrogate": True}),
    "adaptive": (nl.AdaptiveSparseGrid(1e-4), {}),
    "transient": (nl.QuasiMonteCarlo(64), {"times": [0.05, 0.1], "time_step": 0.05}),
}
LEVELS = {"levels": (nl.MultilevelMonteCarlo(0.015), {})}


def figures(kind, output=lambda x, u: u.sum(), **arguments):
    sampler, more = (KINDS | LEVELS)[kind]
    h = 0.05 if kind in LEVELS else 0.2
    problem = nl.Problem(
        nl.Ball([0, 0], 1),
        nl.ConstantKernel(2.8 * h),
        lambda x, xi: np.exp(0.3 * x @ xi[:2] + 0.2 * xi[2]),
        source=-1.0,
        variables=[stats.norm()] * 3,
        initial=-1.0 if "times" in more else None,
    )
    result = nl.solve(problem, nl.Meshfree(h), sampler, rtol=1e-12, outputs={"total": output}, **more, **arguments)
    found = [result.mean, result.std, result.outputs["total"].values, result([0.1, 0.2, 0.3]) if kind == "grid" else 0]
    return np.concatenate([np.ravel(values) for values in found]), result


def main(kind, folder, ranks_per_solve, pause):
    def slow_sum(x, u):
        if u.min() < 0:  # A real solution, not the checkpoint's trial.
            print("node", flush=True)
            time.sleep(float(pause))
        return u.sum()

    print(f"process {os.getpid()}", flush=True)
    if float(pause) < 0.05:
        checkpoint.Checkpoint.due = lambda self: True  # Save at every node, so that kills land inside saves too.
    values, result = figures(kind, slow_sum, checkpoint=folder, ranks_per_solve=int(ranks_per_solve))
    np.save(f"answer-{os.getpid()}.npy", np.append(values, result.statistics["resumed"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
