"""Errors and observed orders as a table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError


@dataclass(frozen=True, repr=False)
class ConvergenceTable:
    """By name: the `errors`, the `orders` from each size to the next, and the least-squares `fitted` order.

    Printed, it is a Markdown table.
    """

    sizes: FloatArray
    errors: dict[str, FloatArray]
    orders: dict[str, FloatArray]
    fitted: dict[str, float]
    label: str

    def __repr__(self) -> str:
        rows = [[self.label, *(cell for name in self.errors for cell in (name, "order"))]]
        rows.append(["---"] * len(rows[0]))
        for k, size in enumerate(self.sizes):
            pairs = ((f"{e[k]:.2e}", f"{self.orders[name][k - 1]:.2f}" if k else "") for name, e in self.errors.items())
            rows.append([f"{size:.4g}", *(cell for pair in pairs for cell in pair)])
        rows.append(["fit", *(cell for order in self.fitted.values() for cell in ("", f"{order:.2f}"))])
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def convergence_table(
    sizes: ArrayLike, errors: ArrayLike | Mapping[str, ArrayLike], *, label: str = "h"
) -> ConvergenceTable:
    """Tabulate errors, with the orders p of error ∝ size**p.

    Parameters
    ----------
    sizes : (m,) array_like
    errors : (m,) array_like, or a dict of those by name
    label : str
        The heading of the sizes.

    Returns
    -------
    ConvergenceTable
        Has `errors`, the `orders` from each size to the next, and the `fitted` order, by name. It prints as Markdown.

    Examples
    --------
    >>> round(nl.convergence_table([0.2, 0.1], [4e-3, 1e-3]).fitted["error"], 9)
    2.0
    """
    steps = checks.floats("sizes", sizes)
    if steps.ndim != 1 or len(steps) < 2 or not (steps > 0).all() or len(set(steps.tolist())) < len(steps):
        raise InputError("sizes must be two or more different positive numbers, such as the spacings.")
    named = errors if isinstance(errors, Mapping) else {"error": errors}
    columns = {str(name): checks.floats(f"The errors {name!r}", values) for name, values in named.items()}
    for name, values in columns.items():
        if values.shape != steps.shape or not ((values > 0) & np.isfinite(values)).all():
            raise InputError(
                f"The errors {name!r} must be {len(steps)} positive numbers, one per size; 0 has no order."
            )
    orders = {name: np.diff(np.log(values)) / np.diff(np.log(steps)) for name, values in columns.items()}
    fitted = {name: float(np.polyfit(np.log(steps), np.log(values), 1)[0]) for name, values in columns.items()}
    return ConvergenceTable(steps, columns, orders, fitted, label)
