"""The errors and warnings that distcomp raises on purpose."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class DistcompError(Exception):
    """Base of every error whose message is meant for the user as it stands."""


class InputError(DistcompError, ValueError):
    """A file, array or option cannot be used as given."""


class KeywordError(InputError, TypeError):
    """A keyword that the function does not have; a TypeError, as Python's own would be."""


class OracleError(DistcompError):
    """A user's callable raised, or returned something unusable."""


class ClusterError(DistcompError):
    """Ray could not be reached, could not place the workers, or kept losing them."""


class Stop(Exception):
    """Raise it in a callback to end the solve at that record's `x`, with the status "stopped"."""


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than "converged"."""


class DataWarning(UserWarning):
    """The rows can be used, but probably not as their owner meant."""


def warn_of_data(message: str) -> None:
    """From the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("distcomp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a misspelt name: it lists what is valid and guesses what was meant."""
    names = [str(each) for each in valid]
    by_case = {each.casefold(): each for each in reversed(names)}
    close = get_close_matches(str(name).casefold(), by_case, n=1)
    guess = f" (did you mean {by_case[close[0]]!r}?)" if close else ""
    listed = ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")
    return InputError(f"unknown {kind} {name!r}{guess}; choose from: {listed}")
