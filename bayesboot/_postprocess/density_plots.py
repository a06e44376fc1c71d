"""`plot_compare`. Matplotlib is imported when a figure is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesboot._arguments import check_choice, check_prob
from bayesboot._arrays import Array
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._intervals.methods import percentile
from bayesboot._postprocess.compare import shared_draws, warn_of_trouble
from bayesboot._postprocess.figures import MOST_PANELS, given_axes, legend, literal
from bayesboot._results.container import Result


def plot_compare(
    fits: Mapping[str, Result],
    *,
    kind: str = "density",
    var_names: str | Sequence[str] | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Draw the quantities that several fits share, a panel for each.

    Parameters
    ----------
    fits : dict
        Results by name, as for `compare`. Their numbers of chains and draws may differ.
    kind : {"density", "forest"}, default "density"
        Overlaid densities; or medians with the central half and the `prob` interval.
    var_names : str or sequence of str, optional
        By default, all that the fits share, up to 24 scalars.
    prob : float, default 0.95
        The level of the forest's intervals.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each scalar. By default, in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each scalar.
    """
    import matplotlib.pyplot as plt

    forest = check_choice("kind", kind, ("density", "forest")) == "forest"
    prob, found = check_prob(prob), shared_draws(fits, var_names)
    warn_of_trouble(found)
    labels = list(next(iter(found.values())).by_label)
    if len(labels) > MOST_PANELS:
        warn(of_draws.TOO_MANY_PANELS(drawn=MOST_PANELS, total=len(labels)))
        labels = labels[:MOST_PANELS]
    columns = 1 if forest else len(labels) if len(labels) <= 4 else 3 if len(labels) <= 9 else 4
    rows = -(-len(labels) // columns)
    size = (
        (7, 0.5 + rows * (0.5 + 0.2 * len(found)))
        if forest
        else (3 * columns + 0.5, 2.3 * rows + 0.5)
    )
    if own := ax is None:
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(len(labels))]
    axes, handles = given_axes(ax, len(labels)), {}
    for ax, label in zip(axes, labels, strict=True):
        for k, (name, fit) in enumerate(found.items()):
            ordered = np.sort(fit.by_label[label])
            line = _tree(ax, ordered, k, prob) if forest else _density(ax, ordered, k)
            handles[name + " (not converged)" * bool(fit.trouble)] = line
        if forest:
            ax.set_ylabel(literal(label), rotation=0, ha="right", va="center")
            ax.set_ylim(0.7 - 1.0 * len(found) - 0.4, 0.7)
        else:
            ax.set_title(literal(label))
            ax.set_ylim(bottom=0)
            ax.locator_params(axis="x", nbins=4)
        ax.set_yticks([])
        ax.spines[["left", "top", "right"]].set_visible(False)
    if own:
        legend(figure, handles, loc="outside upper center", ncols=min(len(handles), 4))
    else:
        legend(axes[0], handles)
    return axes


def _tree(ax: Any, ordered: Array, k: int, prob: float) -> Any:
    (line,) = ax.plot(percentile(ordered, prob), [-k, -k], color=f"C{k}")
    ax.plot(percentile(ordered, 0.5), [-k, -k], color=f"C{k}", linewidth=4)
    ax.plot(np.median(ordered), -k, "o", color=f"C{k}", markerfacecolor="white")
    return line


def _density(ax: Any, ordered: Array, k: int) -> Any:
    """A kernel estimate whose range and bandwidth a few run-away draws do not spoil."""
    from scipy import ndimage

    (low, high), (first, third) = percentile(ordered, 0.998), percentile(ordered, 0.5)
    if third - first > 0:
        low, high = max(low, first - 5 * (third - first)), min(high, third + 5 * (third - first))
    if high - low <= 1e-12 * abs(high):
        return ax.axvline(low, color=f"C{k}")
    counts, edges = np.histogram(ordered, 300, (low, high))
    bandwidth = (third - first or (high - low) / 4) / 1.34 * ordered.size**-0.2
    step = edges[1] - edges[0]
    density = ndimage.gaussian_filter1d(counts / (ordered.size * step), max(bandwidth / step, 1))
    ax.fill_between(edges[:-1] + step / 2, density, color=f"C{k}", alpha=0.15, linewidth=0)
    return ax.plot(edges[:-1] + step / 2, density, color=f"C{k}")[0]
