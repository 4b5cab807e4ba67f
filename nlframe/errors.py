"""The exceptions and the warning that nlframe raises."""

import os
import sys
import warnings


class NlframeError(Exception):
    """Base of every error that nlframe raises."""


class InputError(NlframeError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolveError(NlframeError):
    """A solve failed, or a user's function raised during one. The message names the node."""


class NlframeWarning(UserWarning):
    """The run went on, but its result needs a second look."""


def warn(message: str) -> None:
    """Issue an `NlframeWarning` that points at the user's line rather than at the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NlframeWarning, stacklevel=level)
