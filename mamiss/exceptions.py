"""The error and the warning that mamiss raises."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path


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
    """Issue a `MamissWarning` that points at the user's own line."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MamissWarning, stacklevel=level)
