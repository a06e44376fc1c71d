"""Warnings as data, the package's exception, and the phrases that messages share.

A `Kind` of warning has a stable code and a template. Filling the template gives a `Finding`, which
is a string that also holds the code, the values and its wording for the command line. In a
template, ``{start=}`` and ``{missing='drop'}`` are keywords, which the command spells as options.
"""

import difflib
import inspect
import os
import string
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MOST_LISTED = 8  # items that a message names before it counts the rest
_LEAST_SIMILARITY = 0.7  # of a suggested name: a typo or two in a short word

#: Every kind of warning, by its code.
KINDS: dict[str, "Kind"] = {}


class FitError(RuntimeError):
    """No trustworthy optimum was found."""


class BootstrapWarning(UserWarning):
    """A result needs a second look. The message names the cause and a remedy."""

    @property
    def code(self) -> str:
        """The stable name of this kind of warning, as docs/troubleshooting.md lists it."""
        return getattr(self.args[0], "code", "") if self.args else ""


class Message(str):
    """Text for a user of the library, with its wording for a user of the `command`."""

    command: str


class Finding(Message):
    """A warning that is yet to be issued."""

    code: str
    values: Mapping[str, Any]


def for_command(text: object) -> str:
    """Any text, or an exception's, as the command prints it."""
    if isinstance(text, BaseException) and len(text.args) == 1:
        text = text.args[0] if isinstance(text.args[0], Message) else text
    return text.command if isinstance(text, Message) else str(text)


def phrase(library: str, command: str) -> Message:
    """Advice that differs between the library and the command by more than a keyword."""
    text = Message(library)
    text.command = command
    return text


def message(template: str, /, **values: Any) -> Message:
    """Fill a template. A value may be a `Message` itself; a list stands for quoted names."""
    library, command = "", ""
    for literal, name, spec, conversion in string.Formatter().parse(template):
        text = "" if name is None else _field(name, spec or "", conversion, values)
        library, command = library + literal + text, command + literal + for_command(text)
    return phrase(library, command)


def _field(name: str, spec: str, conversion: str | None, values: Mapping[str, Any]) -> str:
    keyword, is_keyword, argument = name.partition("=")
    if is_keyword:
        option = f"--{keyword.replace('_', '-')} " + argument.strip("'").removeprefix("True")
        return phrase(name, option.rstrip())
    value = repr(values[name]) if conversion else values[name]
    if isinstance(value, list):
        return quoted(value, int(spec or _MOST_LISTED))
    return value if isinstance(value, Message) else format(value, spec)


def joined(parts: Iterable[str], separator: str = " ") -> Message:
    """Join texts, keeping both wordings of any `Message` among them."""
    parts = list(parts)
    return phrase(separator.join(parts), separator.join(map(for_command, parts)))


@dataclass(frozen=True)
class Kind:
    """A kind of warning. Its code is public, and never changes."""

    code: str
    template: str
    phrases: Mapping[str, Message] = field(default_factory=dict)  # fixed values of the template

    def __post_init__(self) -> None:
        KINDS.setdefault(self.code, self)

    def __call__(self, **values: Any) -> Finding:
        """Word one instance."""
        return _finding(message(self.template, **self.phrases, **values), self.code, values)


def _finding(text: Message, code: str, values: Mapping[str, Any]) -> Finding:
    finding = Finding(text)
    finding.command, finding.code, finding.values = text.command, code, values
    return finding


def prefixed(context: str, finding: Finding) -> Finding:
    """The same finding, after some words on where it holds."""
    return _finding(joined([context, finding]), finding.code, finding.values)


def warn(*findings: Finding) -> None:
    """Issue each distinct finding as a `BootstrapWarning`, attributed to the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for finding in dict.fromkeys(findings):
        warnings.warn(BootstrapWarning(finding), stacklevel=level)


def printable(text: object) -> str:
    """Text with its control characters escaped, so that a terminal shows and does not obey it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def listing(items: Iterable[object], limit: int = _MOST_LISTED) -> str:
    """Join items as ``a, b and c``, cutting a long list short."""
    words = [printable(item) for item in items]
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    return ", ".join(words[:-1]) + " and " + words[-1] if len(words) > 1 else "".join(words)


def quoted(items: Iterable[object], limit: int = _MOST_LISTED) -> str:
    """Join names as ``'a', 'b' and 'c'``."""
    return listing((repr(str(item)) for item in items), limit) or "none"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to a misspelt one, or nothing."""
    folded = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_LEAST_SIMILARITY)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
