"""A study that has one of everything: a film, cracks, a well, pores, a sharp layer, a reaction, a flux, an array."""

import numpy as np
from scipy import stats

import nlframe as nl
from tests.helpers import jittered, surface

LABELS = np.zeros((10, 8), dtype=int)
LABELS[6:8, 4:7] = 1
LABELS[8] = 2
BODY = nl.Voxels(LABELS, 0.1)


def everything(sampler=None, in_time=False, cloud=False, watch=lambda u: None, film=2.0, well=0.63, **arguments):
    def line(x, u):
        watch(u)
        return u[:: len(u) // 4][:4]

    problem = nl.Problem(
        BODY,
        nl.ConstantKernel(0.2),
        {0: lambda x, xi: np.exp(0.3 * xi[0] * x[:, 1]), 1: 0.0, 2: 0.02},
        source=[nl.PointSource([well, 0.21], lambda xi: xi[1] - 3), {2: -1.0, "rest": 0.0}],
        boundary={"xmin": surface(-1.0), "ymax": nl.Robin(lambda x, xi: film + xi[1], -2.0), "rest": nl.Flux(0.0)},
        variables=[stats.norm(), stats.uniform(-1, 2)],
        cracks=[nl.Crack([[0.2, 0], [0.4, 0.5]]), nl.Crack([[0.1, 0.4], [0.5, 0.3]], lambda x, xi: 1.5 + xi[1])],
        reaction={2: 0.5, "rest": 0.0},
        interfaces="sharp",
        **({"initial": -1.0, "capacity": {2: 3.0, "rest": lambda x, xi: 2 + xi[1]}} if in_time else {}),
    )
    scheme = nl.Meshfree(points=jittered(BODY, 0.05, 0)) if cloud else nl.Meshfree(0.07)
    options = {"flux": True, "rtol": 1e-12, "outputs": {"line": line, "least": lambda x, u: u.min()}}
    options |= {"times": [0.1, 0.2], "time_step": 0.05} if in_time else {}
    return nl.solve(problem, scheme, sampler or nl.SparseGrid(1), **options | arguments)


def assert_same(first, second):
    assert np.array_equal(first.interior, second.interior)
    for name in ("mean", "std", "flux_mean", "flux_std", "volumes"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-7)
    others = {**second.outputs, **second.flows}
    for name, quantity in {**first.outputs, **first.flows}.items():
        np.testing.assert_allclose(quantity.values, others[name].values, atol=1e-7)
