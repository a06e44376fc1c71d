"""The user's names as plot labels."""

from collections.abc import Mapping
from typing import Any

from bayesboot._errors import printable


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return printable(text).replace("$", r"\$")


def legend(owner: Any, handles: Mapping[str, Any], **options: Any) -> None:
    """A legend with every label, also those that Matplotlib would skip for an underscore."""
    box = owner.legend(list(handles.values()), ["-"] * len(handles), frameon=False, **options)
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set_text(literal(label))
