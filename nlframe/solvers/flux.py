"""The flux -a grad u at the unknowns, from the flows in their bonds."""

import numpy as np

from nlframe.arrays import POINT_WIDTH, FloatArray, chunks
from nlframe.discretization.contacts import contacts_of
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.errors import InputError
from nlframe.problem.model import Model
from nlframe.solvers.operator import Operator

_UNSEEN = 1e-8  # A direction in which a row's bonds reach so much less far than in another has no flux.


class FluxField:
    """For each row, the vector q that best fits A·(u_j - u_i) = -q·(x_j - x_i), with the bonds' own weights.

    With a whole stencil that is the peridynamic flux -∫ γ A (u(y) - u(x)) (y - x) dy. Nothing here is collective.
    """

    def __init__(self, model: Model, operator: Operator) -> None:
        if model.horizon == np.inf:
            raise InputError(
                "flux=True needs a finite horizon: the flux is an integral that need not converge without."
            )
        patch = operator.patch
        self._operator = operator
        self._x, self._counted = _bond_ends(model, patch)
        dim = self._x.shape[1]
        self._inverses = operator.second_moments(self._x, self._counted)
        for part in chunks(patch.rows, POINT_WIDTH * dim):
            self._inverses[part] = np.linalg.pinv(self._inverses[part], _UNSEEN, hermitian=True)

    def __call__(self, values: FloatArray) -> FloatArray:
        """The flux (d, rows) for the matrix last filled, and u's `values` at all of the patch's points."""
        moments = self._operator.first_moments(values, self._x, self._counted)
        return -np.einsum("nij,nj->in", self._inverses, moments)


def _bond_ends(model: Model, patch: Patch) -> tuple[FloatArray, FloatArray]:
    """For each point the place whose value it has, and 1 if a bond to it says anything of the flux."""
    closure = patch.closure
    conditions = model.conditions
    coupling = closure.values.coupling
    x = patch.points.copy()
    counted = np.ones(len(x))
    if closure.films is not None:
        counted[patch.columns + closure.films.outer] = 0
    coupled = np.flatnonzero(np.diff(coupling.indptr))
    is_image = patch.keys[patch.columns + coupled] != NO_KEY
    x[patch.columns + coupled[~is_image]] = coupling[coupled[~is_image]] @ patch.points[: patch.columns]
    images = patch.columns + coupled[is_image]
    if len(images) and any(is_flux and not data.vanishes for is_flux, data in zip(conditions.is_flux, conditions.data)):
        # An image lacks what a flux adds to it. It has its original's value or, behind a Dirichlet wall too, none.
        faces = contacts_of(model, x[images], patch.spacing, patch.points[: patch.columns]).conditions
        lacking = images[((faces >= 0) & conditions.is_flux[faces]).any(axis=1)]
        x[lacking] = patch.places[lacking]
        counted[lacking] = closure.conditions[lacking - patch.columns] < 0
    return x, counted
