"""The exceptions and the warning that nlframe raises."""

import os
import sys
import warnings


class NlframeError(Exception):
    """Base of every error that nlframe raises.

    Examples
    --------
    >>> issubclass(nl.InputError, nl.NlframeError) and issubclass(nl.SolveError, nl.NlframeError)
    True
    """


class InputError(NlframeError, ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> nl.Ball([0, 0], -1)
    Traceback (most recent call last):
    nlframe.errors.InputError: Ball: radius must be positive, not -1.
    """


class SolveError(NlframeError):
    """A solve failed, or a user's function raised during one. The message names the node.

    Examples
    --------
    >>> nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=lambda x: 1 / 0), nl.Meshfree(0.1))
    Traceback (most recent call last):
    nlframe.errors.SolveError: At node 0 (the only one): ZeroDivisionError: division by zero
    """


class NlframeWarning(UserWarning):
    """The run went on, but its result needs a second look.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", nl.NlframeWarning)  # Stop at the first doubt.
    """


def warn(message: str) -> None:
    """Issue an `NlframeWarning` that points at the user's line rather than at the package."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, NlframeWarning, stacklevel=level)
