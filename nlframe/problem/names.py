"""Dicts by the names of a domain's boundaries or regions."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray
from nlframe.domains.base import Domain
from nlframe.errors import InputError

REST = "rest"

T = TypeVar("T")
ByName = Mapping[str, T] | Mapping[int, T] | Mapping[str | int, T]  # A block's number stands for its name.


def region_numbers(domain: Domain, names: list[str], x: FloatArray, what: str) -> IndexArray:
    """The first of the named regions that holds each point. They are those that have `what`, such as "a source"."""
    numbers = np.full(len(x), -1)
    for number, name in enumerate(names if len(x) else []):
        numbers[(numbers < 0) & (name == REST or domain.in_region(name, x))] = number
    if (numbers < 0).any():
        raise InputError(
            f"The point {checks.place(x[np.argmin(numbers)])} is in no region that has {what}. Name its "
            f"region (the domain has: {checks.listing(domain.regions[:40])}), or add {REST!r}."
        )
    return numbers


def regions_without_points(
    domain: Domain, names: list[str], x: FloatArray, what: str, total: Callable[[IndexArray], FloatArray]
) -> list[str]:
    """Which of the `names`, but for the rest, hold none of the points. `total` sums an array over all who hold some."""
    if len(names) == 1:
        return []
    counts = total(np.bincount(region_numbers(domain, names, x, what), minlength=len(names)))
    return [name for name, count in zip(names, counts) if count == 0 and name != REST]


def by_name(what: str, given: ByName[T], known: tuple[str, ...]) -> dict[str, T]:
    """A dict keyed by boundary or region names, checked, with "rest" last."""
    named = {str(name): value for name, value in given.items()}
    for name in named:
        if name not in known and name != REST:
            raise InputError(
                f"The domain has no {what} named {name!r}. It has: {checks.listing(known[:40])}. "
                f"The name {REST!r} takes whatever is not named."
            )
    if not named:
        raise InputError(f"The dict by {what} name is empty. Give an entry, such as {{{REST!r}: 1.0}}.")
    return dict(sorted(named.items(), key=lambda item: item[0] == REST))
