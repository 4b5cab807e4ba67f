"""Whether a subclass has changed a method.

A shortcut that rests on a method, as a box's flat faces rest on its signed distance, holds for every subclass that
leaves the method alone or only hands its arguments to `super()`.
"""

import inspect
from collections.abc import Callable
from types import CellType, FunctionType, SimpleNamespace


class _Opaque:
    """A value that can be passed on, and with which nothing else can be done."""

    __slots__ = ()

    def __bool__(self) -> bool:
        raise TypeError

    def __eq__(self, other: object) -> bool:
        raise TypeError


def keeps_method(instance: object, method: Callable[..., object]) -> bool:
    """Whether calling the instance's method of this name is sure to do just what `method`, of a base class, does."""
    name = method.__name__
    if name in vars(instance):
        return False
    for kind in type(instance).__mro__:
        override = vars(kind).get(name)
        if override is method:
            return True
        if override is not None and not _only_calls_super(kind, override, method):
            return False
    return False


def _only_calls_super(kind: type, override: object, method: Callable[..., object]) -> bool:
    """Run the override on opaque values, with no global but `super` and its class, so that it has no effect."""
    if not isinstance(override, FunctionType) or override.__code__.co_exceptiontable:  # A `try` could hide a failure.
        return False
    signature = inspect.signature(method)
    given = {name: _Opaque() for name in signature.parameters}
    instance, *arguments = given.values()
    answer = _Opaque()

    def parent(*positional: object, **named: object) -> object:
        received = signature.bind(instance, *positional, **named).arguments
        return answer if all(received[name] is given[name] for name in given) else None

    own_class = _Opaque()

    def stand_in(start: object = own_class, of: object = instance) -> SimpleNamespace | None:
        return SimpleNamespace(**{method.__name__: parent}) if start is own_class and of is instance else None

    names = {"__builtins__": {}, "super": stand_in, kind.__name__: own_class}
    cells = tuple(CellType(own_class if name == kind.__name__ else _Opaque()) for name in override.__code__.co_freevars)
    try:
        return FunctionType(override.__code__, names, closure=cells)(instance, *arguments) is answer
    except Exception:
        return False
