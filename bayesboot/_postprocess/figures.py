"""What the plots share: text, legends, the user's axes, and a dose axis that keeps its zero."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesboot._arrays import Array
from bayesboot._diagnostics.warning import printable

MOST_PANELS = 24  # that fit on a page
_EVEN, _EVEN_WITH_CONTROL = 0.15, 0.35  # scatter of the log steps in a dilution series


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return printable(text).replace("$", r"\$")


def legend(owner: Any, handles: Mapping[str, Any], **options: Any) -> None:
    """A legend with every label, also those that Matplotlib would skip for an underscore."""
    box = owner.legend(list(handles.values()), ["-"] * len(handles), frameon=False, **options)
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set_text(literal(label))


def given_axes(ax: Any, *counts: int) -> Array:
    """The user's axes, which must be as many as one of `counts`. Any beyond the last stay empty."""
    axes = np.array(ax, object).ravel()
    if not all(hasattr(item, "plot") for item in axes):
        raise TypeError(f"ax must be Matplotlib axes, or a sequence of them, not {ax!r}.")
    if axes.size not in counts and axes.size < counts[-1]:
        raise ValueError(
            f"This plot needs {' or '.join(map(str, counts))} axes, but ax has {axes.size}."
        )
    return axes[: counts[-1]]


def is_dilution_series(x: Array) -> bool:
    """Whether the values, apart from a control at 0, are spread more evenly on a log scale."""
    values = np.unique(x)
    positive = values[values > 0]
    if values[0] < 0 or positive.size < 3 or positive[-1] < 10 * positive[0]:
        return False
    steps = np.diff(np.log(positive))
    even = steps.std() < (_EVEN if values[0] else _EVEN_WITH_CONTROL) * steps.mean()
    crowded = positive[-1] >= 100 * positive[0] and np.median(positive) < 0.15 * positive[-1]
    return bool(even or crowded)


def log_axis(ax: Any, x: Array) -> None:
    """Make the horizontal axis logarithmic. A control at 0 stands to the left of a break."""
    from matplotlib import ticker

    low, high = x[x > 0].min(), x.max()
    if x.min() > 0:
        ax.set_xscale("log")
        return
    decades = np.log10(high / low)
    edge = low / 10 ** (max(decades, 1) / 25)
    ax.set_xscale("symlog", linthresh=edge, linscale=max(decades, 1) / 8)
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    major = np.outer(powers, [1, 3] if decades < 2.5 else [1]).ravel()
    minor = np.outer(powers, np.arange(1, 10)).ravel()
    shown = major[major >= edge][:: int(decades // 7) + 1]
    ax.xaxis.set_major_locator(ticker.FixedLocator([0, *shown]))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(ticker.FixedLocator(list(minor[minor >= edge])))
    ax.set_xlim(-0.3 * edge, high * 10 ** (decades / 25))
    slant = {
        "marker": [(-1, -2), (1, 2)],
        "markersize": 8,
        "color": "k",
        "linestyle": "",
        "clip_on": False,
    }
    ax.plot(
        edge * np.array([0.48, 0.6]),
        [0, 0],
        transform=ax.get_xaxis_transform(),
        scaley=False,
        **slant,
    )
