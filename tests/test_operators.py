"""The solvers ask an operator for no stored entries, and a failure moves down the list of preconditioners."""

import numpy as np
import pytest
from scipy import sparse

import nlframe as nl
from nlframe.solvers import multigrid, preconditioners, setup
from nlframe.solvers.assembled import AssembledOperator
from nlframe.solvers.engine import Breakdown
from nlframe.solvers.operator import Operator
from tests.helpers import DISK
from tests.test_system import HOLED, WALLS, XI, At, case


class BondByBond(Operator):
    """For a diffusivity: every product is a sum over the bonds, and no matrix is formed."""

    def __init__(self, model, patch, rtol, options):
        super().__init__(patch)
        every = np.arange(len(patch.bonds))
        self.starts, self.ends = patch.bonds.rows_of(every), patch.bonds.ends_of(every)
        self.weights, self.diffusivity = patch.bonds.weights_of(every), model.material.at_points(patch.places)

    def watch(self, bonds):
        self.bonds = bonds

    def refill(self, xi):
        a = self.diffusivity(xi)
        self.conductances = 2 * self.weights / (1 / a[self.starts] + 1 / a[self.ends])
        self.row_sums = self.diagonal = np.bincount(self.starts, self.conductances, self.rows)
        self.watched, self.extra = self.conductances[self.bonds], 0.0

    def gathered(self, unknowns, outer):
        return np.bincount(self.starts, self.conductances * np.concatenate([unknowns, outer])[self.ends], self.rows)

    def apply(self, u):
        unknowns = self.patch.halo.extend(u)
        return (self.row_sums + self.extra) * u - self.gathered(unknowns, self.patch.closure.values.coupling @ unknowns)

    def load_from(self, outer):
        return self.gathered(np.zeros(self.patch.columns), outer)


STUDIES = {
    "box": (lambda: case(boundary=WALLS), {}, "sine transform"),
    "cut cells": (lambda: case(HOLED, boundary=WALLS), {}, "jacobi"),
    "flux everywhere": (lambda: case(DISK, 0.1, boundary=nl.Flux(-0.5)), {}, "jacobi"),
    "in time": (lambda: case(DISK, 0.1, initial=1.0), {"times": [0.1], "time_step": 0.05}, "jacobi"),
}


def check_without_entries(name, monkeypatch, **arguments):
    build, settings, preconditioner = STUDIES[name]
    study = (*build(), nl.TensorGrid(2))
    expected = nl.solve(*study, rtol=1e-11, **settings)
    monkeypatch.setattr(setup, "operator_for", BondByBond)
    result = nl.solve(*study, rtol=1e-11, **settings, **arguments)
    assert result.statistics["solver"] == f"cg + {preconditioner}"
    np.testing.assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-8)
    for key, flow in expected.flows.items():
        np.testing.assert_allclose(result.flows[key].values, flow.values, atol=1e-7)


@pytest.mark.parametrize("backend", ["petsc", "scipy"])
@pytest.mark.parametrize("name", STUDIES)
def test_an_operator_with_no_entries_gives_the_same_answer(name, backend, monkeypatch):
    monkeypatch.setenv("NLFRAME_BACKEND", backend)
    check_without_entries(name, monkeypatch)


def test_a_checkpoint_does_not_depend_on_the_operator(monkeypatch):
    nl.solve(*case(HOLED, boundary=WALLS), nl.MonteCarlo(3), checkpoint="saved")
    monkeypatch.setattr(setup, "operator_for", BondByBond)
    assert nl.solve(*case(HOLED, boundary=WALLS), nl.MonteCarlo(4), checkpoint="saved").statistics["resumed"] == 3


def test_the_assembled_operator_applies_its_entries(monkeypatch):
    made = []
    monkeypatch.setattr(setup, "operator_for", lambda *given: made.append(AssembledOperator(*given[:2])) or made[0])
    with nl.assemble(*case(boundary=WALLS)) as system:
        matrix, u = system.matrix(XI), np.sin(np.arange(system.size))
        made[0].set_extra_diagonal(u**2)
        np.testing.assert_allclose(made[0].apply(u), (matrix + sparse.diags_array(u**2)) @ u, atol=1e-9)


def test_failures_move_down_the_list(monkeypatch):
    def broken(*arguments):
        raise Breakdown("broken")

    expected = nl.solve(*case(), At(XI))
    monkeypatch.setattr(preconditioners.Transform, "correct", broken)
    monkeypatch.setattr(multigrid.KeptFactorisation, "build", multigrid.Multigrid.build)
    for retries, names in ((1, ("gamg", "PyAMG")), (2, ("lu",))):
        result = nl.solve(*case(), At(XI))
        assert result.statistics["retries"] == retries
        assert result.statistics["solver"].endswith(names)
        np.testing.assert_allclose(result.mean, expected.mean, atol=1e-8)
        monkeypatch.setattr(multigrid.Multigrid, "build", broken)
