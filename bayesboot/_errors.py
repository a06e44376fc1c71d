"""The package's exception and warning, and the wording that their messages share."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep


class FitError(RuntimeError):
    """No trustworthy least-squares optimum was found."""


class BootstrapWarning(UserWarning):
    """A result needs a second look. The message names the cause and a remedy."""


def warn(*messages: str) -> None:
    """Issue each message as a `BootstrapWarning`, attributed to the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, BootstrapWarning, stacklevel=level)


def printable(text: object) -> str:
    """Text with its control characters escaped, so that a terminal shows and does not obey it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items as ``a, b and c``, cutting a long list short."""
    words = [printable(item) for item in items]
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    return ", ".join(words[:-1]) + " and " + words[-1] if len(words) > 1 else "".join(words)


def quoted(items: Iterable[object], limit: int = 8) -> str:
    """Join names as ``'a', 'b' and 'c'``."""
    return listing((repr(str(item)) for item in items), limit) or "none"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a misspelt one, or nothing."""
    folded = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.7)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
