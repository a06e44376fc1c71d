"""`plot_fit` and `plot_compare`. Matplotlib is imported when a figure is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesboot._arguments import check_choice, check_prob
from bayesboot._arrays import Array, positions_by_code
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import Finding, printable, warn
from bayesboot._intervals.methods import limits, percentile
from bayesboot._io.frame import Frame
from bayesboot._postprocess.compare import shared_draws, warn_of_trouble
from bayesboot._postprocess.interval import interval_inputs
from bayesboot._postprocess.migration import ensure_calibrated
from bayesboot._postprocess.predict import (
    check_origin,
    check_readings,
    curves_at,
    fitted_rows,
    noise_draws,
)
from bayesboot._regression.regression import Design, Regression, regression_of
from bayesboot._results.container import Result
from bayesboot._results.record import Record

_MOST_CURVES = 12  # that colours can tell apart
_MOST_PANELS = 24  # that fit on a page
_GRID = 120  # points, which make a curve look smooth


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return printable(text).replace("$", r"\$")


def legend(owner: Any, handles: Mapping[str, Any], **options: Any) -> None:
    """A legend with every label, also those that Matplotlib would skip for an underscore."""
    box = owner.legend(list(handles.values()), ["-"] * len(handles), frameon=False, **options)
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set_text(literal(label))


def plot_fit(model: Any, idata: Result, *, x: str | None = None, prob: float = 0.95) -> Array:
    """Draw the data, the curve with calibrated confidence and prediction bands, and residuals.

    There is a curve for each level of a group or of `by`, and for each value of the other
    predictors, up to 12. If other predictors vary more than that, the fitted value takes the
    place of `x`. Bands hold point by point. A function that cannot be evaluated at new rows,
    such as a convolution, is drawn through the fitted ones.

    Parameters
    ----------
    model : Model
        The model.
    idata : InferenceData or DataTree
        Its result. Choose levels of `by` with ``idata.sel``.
    x : str, optional
        The predictor on the horizontal axis; by default, that with the most distinct values.
    prob : float, default 0.95
        The level of the bands.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The fit and the residuals, in a new figure.
    """
    import matplotlib.pyplot as plt

    regression, record, prob = regression_of(model), Record(idata), check_prob(prob)
    check_origin(regression, record)
    design, level, y = fitted_rows(regression, record)
    axis, series = _layout(regression, record, design, level, x)
    messages = ensure_calibrated(record)
    if len(series) > _MOST_CURVES:
        messages.append(of_draws.TOO_MANY_CURVES(drawn=_MOST_CURVES, total=len(series)))
    fitted = curves_at(
        regression, Record(record.result().isel(chain=[0], draw=[0])), design, level
    ).mean.estimate
    position = fitted if axis is None else design.columns[axis]
    logarithmic = axis is not None and _is_logarithmic(position)

    _, axes = plt.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(7.5, 5.5), layout="constrained"
    )
    handles: dict[str, Any] = {}
    at_data = None  # the bands of a function that works on the fitted rows alone
    for k, (name, rows) in enumerate(list(series.items())[:_MOST_CURVES]):
        rows = rows[np.argsort(position[rows], kind="stable")]
        grid, at, source = _grid(design, rows, axis, position, logarithmic)
        if at_data is None:
            try:
                *bands, notes = _bands(regression, record, grid, level[source], prob)
            except Exception:  # the user's function may raise anything on rows that are new to it
                if regression.curve.elementwise:
                    raise
                *at_data, notes = _bands(regression, record, design, level, prob)
        if at_data is not None:
            at, bands = position[rows], [band[rows] for band in at_data]
        curve, confidence, prediction = bands
        messages += notes
        colour = f"C{k}" if len(series) <= 10 else plt.get_cmap("tab20")((2 * k + k // 10) % 20)
        band = {"color": colour, "linewidth": 0}
        dots = {
            "color": colour,
            "markersize": 4 if y.size < 500 else 1.5,
            "rasterized": y.size > 5000,
        }
        if len(series) <= 4:
            outer = axes[0].fill_between(at, *prediction.T, alpha=0.12, **band)
        else:  # many wide fills would blend into one
            outer = axes[0].plot(at, prediction, ":", color=colour, linewidth=0.7)[0]
        inner = axes[0].fill_between(
            at, *confidence.T, alpha=0.35 if len(series) <= 4 else 0.15, **band
        )
        (handles[name or "fit"],) = axes[0].plot(at, curve, color=colour)
        axes[0].plot(position[rows], y[rows], "o", **dots)
        scale = 1 if design.sigma is None else design.sigma[rows]
        axes[1].plot(position[rows], (y[rows] - fitted[rows]) / scale, "o", **dots)
    handles |= {f"{100 * prob:g}% confidence": inner, f"{100 * prob:g}% prediction": outer}
    outside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(handles) > 6 else {}
    legend(axes[0], handles, **outside)
    _frame_the_data(axes[0], y)
    axes[0].set_ylabel(literal(regression.response))
    axes[1].set_ylabel("residual" if design.sigma is None else "residual / sigma")
    axes[1].set_xlabel("fitted value" if axis is None else literal(regression.predictors[axis]))
    axes[1].set_xscale("log" if logarithmic else "linear")
    axes[1].axhline(0, color="0.5", linewidth=0.8)
    warn(*messages)
    return axes


def _layout(
    regression: Regression, record: Record, design: Design, level: Array, x: str | None
) -> tuple[int | None, dict[str, Array]]:
    """The predictor on the horizontal axis (None: the fitted value), and each curve's rows."""
    names = regression.predictors
    if x is not None:
        check_choice("predictor", x, names)
    distinct = [np.unique(column).size for column in design.columns]
    axis = names.index(x) if x is not None else int(np.argmax(distinct)) if names else None
    keys = {name: design.frame.series(name)[1].to_numpy().astype(str) for name in regression.groups}
    if (dim := record.settings["by_dim"]) is not None:
        keys[record.settings["by"]] = np.atleast_1d(record.raw()[dim].values).astype(str)[level]
    others = {
        name: design.columns[j] for j, name in enumerate(names) if j != axis and distinct[j] > 1
    }
    series, finer = _series(keys, level.size), _series({**keys, **others}, level.size)
    if axis is None or len(finer) > max(len(series), min(_MOST_CURVES, level.size // 3)):
        return None, series
    return axis, series if len(finer) == len(series) else finer


def _series(keys: dict[str, Array], size: int) -> dict[str, Array]:
    codes = np.zeros(size, np.intp)
    for values in keys.values():
        codes = np.unique(
            codes * size + np.unique(values, return_inverse=True)[1], return_inverse=True
        )[1]
    groups = sorted(positions_by_code(codes, int(codes.max()) + 1), key=lambda rows: rows[0])
    return {", ".join(f"{k} = {v[rows[0]]}" for k, v in keys.items()): rows for rows in groups}


def _is_logarithmic(x: Array) -> bool:
    """Whether the values are spread more evenly on a log scale, as a dilution series is."""
    values = np.unique(x)
    if values[0] <= 0 or values[-1] < 100 * values[0]:
        return False
    return bool(np.median(values) < values[0] + 0.15 * (values[-1] - values[0]))


def _grid(
    design: Design, rows: Array, axis: int | None, position: Array, logarithmic: bool
) -> tuple[Design, Array, Array]:
    """Rows to draw a curve on, their horizontal positions, and the data rows they are like."""
    if axis is None:
        source = rows[np.unique(np.linspace(0, rows.size - 1, _GRID).astype(int))]
        at, columns = position[source], design.columns[:, source]
    else:
        spacing: Any = np.geomspace if logarithmic else np.linspace
        at = spacing(position[rows[0]], position[rows[-1]], _GRID)
        source = np.full(_GRID, rows[0])
        columns = design.columns[:, source]
        columns[axis] = at
    sigma = None if design.sigma is None else np.interp(at, position[rows], design.sigma[rows])
    index = None if design.index is None else design.index[:, source]
    return Design(Frame({"x": at}, ["x"]), columns, sigma, index), at, source


def _bands(
    regression: Regression, record: Record, grid: Design, level: Array, prob: float
) -> tuple[Array, Array, Array, list[Finding]]:
    curves = curves_at(regression, record, grid, level)
    inputs = interval_inputs(record, curves.mean, curves.calibrated)
    confidence = limits("calibrated", inputs, prob)
    centre = curves.calibrated
    noise, notes = (
        noise_draws(regression, record, level),
        check_readings(regression, record, curves),
    )
    readings = regression.family.simulate(
        np.random.default_rng(0), centre, grid.precision[:, None], noise
    )
    prediction = percentile(np.sort(readings), prob)
    return curves.mean.estimate, confidence, prediction, curves.notes + notes


def _frame_the_data(ax: Any, y: Array) -> None:
    """Keep a band that flares from shrinking the data to a line."""
    (low, high), room = ax.get_ylim(), np.ptp(y)
    if room > 0:
        ax.set_ylim(max(low, y.min() - room), min(high, y.max() + room))


def plot_compare(
    fits: Mapping[str, Result],
    *,
    kind: str = "density",
    var_names: str | Sequence[str] | None = None,
    prob: float = 0.95,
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

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        One for each scalar, in a new figure.
    """
    import matplotlib.pyplot as plt

    forest = check_choice("kind", kind, ("density", "forest")) == "forest"
    prob, found = check_prob(prob), shared_draws(fits, var_names)
    warn_of_trouble(found)
    labels = list(next(iter(found.values())).by_label)
    if len(labels) > _MOST_PANELS:
        warn(of_draws.TOO_MANY_PANELS(drawn=_MOST_PANELS, total=len(labels)))
        labels = labels[:_MOST_PANELS]
    columns = 1 if forest else len(labels) if len(labels) <= 4 else 3 if len(labels) <= 9 else 4
    rows = -(-len(labels) // columns)
    size = (
        (7, 0.5 + rows * (0.5 + 0.2 * len(found)))
        if forest
        else (3 * columns + 0.5, 2.3 * rows + 0.5)
    )
    figure = plt.figure(figsize=size, layout="constrained")
    axes, handles = np.empty(len(labels), object), {}
    for i, label in enumerate(labels):
        ax = axes[i] = figure.add_subplot(rows, columns, i + 1)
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
    legend(figure, handles, loc="outside upper center", ncols=min(len(handles), 4))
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
