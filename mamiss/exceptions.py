"""The error and the warning that mamiss raises."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE_FOLDER = str(Path(__file__).parent)


class MamissError(ValueError):
    """The data or the options cannot give a trustworthy result.

    Examples
    --------
    >>> from mamiss import KL, MamissError
    >>> try:
    ...     KL(penalty=-1)
    ... except MamissError as error:
    ...     print(error)
    KL(penalty=...) must be a non-negative number or 'log', not -1.
    """


class MamissWarning(UserWarning):
    """A result was computed, and something about it needs attention.

    Examples
    --------
    >>> import warnings
    >>> from mamiss import MamissWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MamissWarning)  # stop at the first one
    """


def warn(message: str) -> None:
    """Issue a `MamissWarning` that points at the user's own line, however deep the call is."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and _is_internal(frame):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, MamissWarning, stacklevel=stacklevel)


def _is_internal(frame: FrameType) -> bool:
    """Return whether a frame of the call stack runs our code, and not the user's."""
    if frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        return True
    # A cached property is called through functools.
    return frame.f_globals.get("__name__") == "functools"
