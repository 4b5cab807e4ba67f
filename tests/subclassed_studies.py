"""Studies with subclasses that change nothing. tests/data holds a checkpoint of version 2 of each."""

from scipy import stats

import nlframe as nl

KERNEL, SCHEME = nl.ConstantKernel(0.28), nl.Meshfree(0.1)


def _with_own_rule(parent, setting, **arguments):
    class Mine(parent):
        def rule(self, variables):
            return super().rule(variables)

    problem = nl.Problem(nl.Box(0, 1), KERNEL, lambda x, xi: xi[0], source=8.0, variables=[stats.uniform(1, 1)])
    return nl.solve(problem, SCHEME, Mine(setting), **arguments)


def draws(**arguments):
    return _with_own_rule(nl.MonteCarlo, 4, **arguments)


def grid(**arguments):
    return _with_own_rule(nl.TensorGrid, 4, **arguments)


def modes(**arguments):
    class MyBox(nl.Box):
        pass

    field = nl.KarhunenLoeve(MyBox(0, 1), nl.GaussianCovariance(), log=True, modes=2)
    return nl.solve(nl.Problem(field.domain, KERNEL, field, source=1.0), SCHEME, nl.MonteCarlo(4), **arguments)
