"""`plot_fit` and `plot_residuals`. Matplotlib is imported when a figure is drawn."""

from typing import Any, NamedTuple

import numpy as np

from bayesboot._arguments import check_choice, check_prob
from bayesboot._arrays import Array, divide, positions_by_code
from bayesboot._diagnostics import of_draws
from bayesboot._diagnostics.warning import warn
from bayesboot._families.robust import NORMAL_MAD
from bayesboot._formula.named_curves import CURVES
from bayesboot._intervals.methods import joint_level, percentile
from bayesboot._io.frame import Frame
from bayesboot._postprocess.figures import (
    MOST_PANELS,
    given_axes,
    is_dilution_series,
    legend,
    literal,
    log_axis,
)
from bayesboot._postprocess.interval import interval_inputs
from bayesboot._postprocess.migration import ensure_calibrated
from bayesboot._postprocess.predict import (
    ParameterDraws,
    check_origin,
    check_readings,
    curves_at,
    fitted_rows,
    noise_draws,
)
from bayesboot._regression.fit import LOW_WEIGHT
from bayesboot._regression.regression import Design, Regression, regression_of
from bayesboot._results.container import Result
from bayesboot._results.record import Record
from bayesboot._results.sampled import open_draws

_MOST_CURVES = 12  # that colours can tell apart
_MOST_FILLS = 4  # more wide bands would blend into one
_GRID = 160  # points, which make a curve look smooth
_FAR_OUT, _MOST_NAMED = 2.5, 6  # studentised residuals that get their row's number


class _Rows:
    """The fitted rows that a result holds, with their residuals."""

    def __init__(self, model: Any, idata: Result) -> None:
        self.regression, self.record = regression, record = regression_of(model), open_draws(idata)
        check_origin(regression, record)
        self.design, self.level, self.y = design, level, y = fitted_rows(regression, record)
        self.notes = ensure_calibrated(record)
        self.parameters = ParameterDraws.of(regression, record)
        self.fitted = curves_at(regression, record, design, level, with_draws=False).mean.estimate
        family, self.weight = regression.family, design.precision.copy()
        for rows in positions_by_code(level, level.max() + 1):
            own = y[None, rows], self.fitted[None, rows], design.precision[None, rows]
            dof = max(rows.size - len(regression.labels), 1)
            self.weight[rows] = family.working(*own, dof, rough=False).weight[0]
        self.slight = family.robust & (self.weight < LOW_WEIGHT * design.precision)
        self.residual = (y - self.fitted) * np.sqrt(
            design.precision if family.robust else self.weight
        )

    @property
    def residual_label(self) -> str:
        """For an axis."""
        family = self.regression.family
        if family.quadratic or family.robust:
            return "residual" if self.design.sigma is None else "residual / sigma"
        return "Pearson residual" if family.counts else "scaled residual"

    def scatter(self, ax: Any, x: Array, y: Array, rows: Array, colour: Any) -> Any:
        """Draw some rows, and return the mark of those that count little, if there are any."""
        size, slight = 4 if self.y.size < 500 else 1.5, self.slight[rows]
        dots = {"color": colour, "rasterized": self.y.size > 5000}
        ax.plot(x[rows[~slight]], y[rows[~slight]], "o", markersize=size, **dots)
        if slight.any():
            return ax.plot(x[rows[slight]], y[rows[slight]], "x", markersize=7, **dots)[0]
        return None


class _Bands(NamedTuple):
    at: Array
    curve: Array
    confidence: Array
    prediction: Array


def plot_fit(
    model: Any,
    idata: Result,
    *,
    x: str | None = None,
    prob: float = 0.95,
    ax: Any = None,
    xscale: str = "auto",
    panels: bool = False,
    components: bool = False,
    simultaneous: bool = False,
) -> Array:
    """Draw the data, the curve with calibrated confidence and prediction bands, and residuals.

    There is a curve for each level of a group or of `by`, and for each value of the other
    predictors, up to 12. If other predictors vary more than that, the fitted value takes the
    place of `x`. Binomial data are shown as proportions, and the rows to which a robust fit gives
    little weight as crosses. A function that cannot be evaluated at new rows, such as a
    convolution, is drawn through the fitted ones.

    Parameters
    ----------
    model : Model
        The model.
    idata : InferenceData or DataTree
        Its result, from `sample` or from sampling `Model.to_pymc`. Choose levels of `by` with
        ``idata.sel``.
    x : str, optional
        The predictor on the horizontal axis; by default, that with the most distinct values.
    prob : float, default 0.95
        The level of the bands.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for the fit alone, two for the residuals too, or one for each panel.
    xscale : {"auto", "log", "linear"}, default "auto"
        ``"auto"`` is logarithmic for a dilution series and for a dose-response curve. A control
        at 0 keeps a place to the left of a break.
    panels : bool, default False
        Give each curve a panel of its own, up to 24, in place of the residuals.
    components : bool, default False
        Also draw each term of a formula that is a sum, such as peaks and a baseline.
    simultaneous : bool, default False
        Make the confidence band hold for the whole curve at once, not point by point.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The fit and the residuals, or the panels.
    """
    import matplotlib.pyplot as plt

    data, prob = _Rows(model, idata), check_prob(prob)
    regression, design = data.regression, data.design
    axis, series = _layout(regression, data.record, design, data.level, x)
    if components and (
        regression.summands is None or len(regression.summands.outputs) < 2 or axis is None
    ):
        raise ValueError(
            "components=True needs a formula that is a sum of terms, drawn along a predictor."
        )
    if len(series) > (most := MOST_PANELS if panels else _MOST_CURVES):
        data.notes.append(of_draws.TOO_MANY_CURVES(drawn=most, total=len(series)))
        series = dict(list(series.items())[:most])
    position = data.fitted if axis is None else design.columns[axis]
    logarithmic = _is_logarithmic(regression, position, xscale, along_predictor=axis is not None)
    axes = (
        _new_axes(len(series) if panels else 0)
        if ax is None
        else given_axes(ax, *([len(series)] if panels else [1, 2]))
    )
    few, handles, marks = panels or len(series) <= _MOST_FILLS, {}, {}
    for k, (name, rows) in enumerate(series.items()):
        rows, own = rows[np.argsort(position[rows], kind="stable")], axes[k if panels else 0]
        grid, at, source = _grid(design, rows, axis, position, logarithmic)
        try:
            bands = _bands(data, grid, data.level[source], at, prob, simultaneous)
        except Exception:  # the user's function may raise anything on rows that are new to it
            if regression.curve.elementwise:
                raise
            bands = _bands(data, design, data.level, position, prob, simultaneous)
            bands = _Bands(*(part[rows] for part in bands))
        colour = (
            "C0"
            if panels
            else f"C{k}"
            if len(series) <= 10
            else plt.get_cmap("tab20")((2 * k + k // 10) % 20)
        )
        fill, outer = {"color": colour, "linewidth": 0}, None
        if regression.family.support[1] == 1 and design.precision.max() < 1.5:
            pass  # a single outcome is 0 or 1 anywhere
        elif few:
            outer = own.fill_between(bands.at, *bands.prediction.T, alpha=0.12, **fill)
        else:
            outer = own.plot(bands.at, bands.prediction, ":", color=colour, linewidth=0.7)[0]
        inner = own.fill_between(bands.at, *bands.confidence.T, alpha=0.35 if few else 0.15, **fill)
        (handles["fit" if panels else name or "fit"],) = own.plot(
            bands.at, bands.curve, color=colour
        )
        marks[f"{100 * prob:g}% {'simultaneous' if simultaneous else 'confidence'}"] = inner
        marks[f"{100 * prob:g}% prediction"] = outer
        marks["low weight"] = data.scatter(own, position, data.y, rows, colour) or marks.get(
            "low weight"
        )
        if components:
            terms = _components(data, grid, data.level[rows[0]])
            marks["components"] = own.plot(at, terms, "--", color=colour, linewidth=0.9)[0]
        if panels:
            own.set_title(literal(name), fontsize="medium")
        elif axes.size == 2:
            data.scatter(axes[1], position, data.residual, rows, colour)
    handles |= {name: mark for name, mark in marks.items() if mark is not None}
    name = "fitted value" if axis is None else regression.predictors[axis]
    _label(data, axes, handles, literal(name), panels=panels, own_figure=ax is None)
    for own in axes[: None if panels else 1]:
        _frame_the_data(own, data.y, keep_zero=components)
    for own in axes if logarithmic else ():
        log_axis(own, position)
    warn(*data.notes)
    return axes


def _new_axes(panels: int) -> Array:
    import matplotlib.pyplot as plt

    if not panels:
        return plt.subplots(
            2, sharex=True, height_ratios=(3, 1), figsize=(7.5, 5.5), layout="constrained"
        )[1]
    columns = panels if panels <= 3 else 2 if panels == 4 else 3 if panels <= 9 else 4
    rows = -(-panels // columns)
    size = max(2.6 * columns + 0.6, 6), 2.1 * rows + 1
    axes = plt.subplots(
        rows, columns, sharex=True, sharey=True, figsize=size, layout="constrained", squeeze=False
    )[1].ravel()
    for spare, above in zip(axes[panels:], axes[panels - columns :], strict=False):
        spare.remove()
        above.tick_params(labelbottom=True)
    return axes[:panels]


def _label(
    data: _Rows, axes: Array, handles: dict[str, Any], x: str, *, panels: bool, own_figure: bool
) -> None:
    proportion = data.regression.family.support[1] == 1
    y = literal("proportion " * proportion + data.regression.response)
    if panels and own_figure:
        figure = axes[0].figure
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium")
        legend(figure, handles, loc="outside upper center", ncols=len(handles))
        return
    outside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(handles) > 6 else {}
    legend(axes[0], handles, **outside)
    for ax in axes if panels else axes[-1:]:
        ax.set_xlabel(x)
    axes[0].set_ylabel(y)
    if axes.size == 2 and not panels:
        axes[1].set_ylabel(data.residual_label)
        axes[1].axhline(0, color="0.5", linewidth=0.8)


def _layout(
    regression: Regression, record: Record, design: Design, level: Array, x: str | None
) -> tuple[int | None, dict[str, Array]]:
    """The predictor on the horizontal axis (None: the fitted value), and each curve's rows."""
    names = regression.predictors
    if x is not None:
        check_choice("predictor", x, names)
    distinct = [np.unique(column).size for column in design.columns]
    axis = names.index(x) if x is not None else int(np.argmax(distinct)) if names else None
    labelled = {
        p.name: p.shown(c)
        for p, c in zip(regression.inputs, design.columns, strict=True)
        if p.levels is not None
    }
    keys = {name: design.frame.series(name)[1].to_numpy().astype(str) for name in regression.groups}
    if (dim := record.settings["by_dim"]) is not None:
        keys[record.settings["by"]] = np.atleast_1d(record.raw()[dim].values).astype(str)[level]
    keys |= {name: labels.astype(str) for name, labels in labelled.items() if name not in keys}
    others = {
        name: design.columns[j]
        for j, name in enumerate(names)
        if j != axis and distinct[j] > 1 and name not in labelled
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


def _is_logarithmic(
    regression: Regression, x: Array, xscale: str, *, along_predictor: bool
) -> bool:
    possible = bool(x.min() >= 0 and x.max() > 0)
    if check_choice("xscale", xscale, ("auto", "log", "linear")) != "auto":
        if xscale == "log" and not possible:
            raise ValueError("xscale='log' needs values of 0 or more; use 'linear'.")
        return xscale == "log"
    topics = {CURVES[call.name].topic for call in regression.curve.calls}
    if not (possible and along_predictor) or topics & {"kinetics", "growth", "peaks"}:
        return False
    return is_dilution_series(x) or ("dose-response" in topics and x.max() >= 20 * x[x > 0].min())


def _grid(
    design: Design, rows: Array, axis: int | None, position: Array, logarithmic: bool
) -> tuple[Design, Array, Array]:
    """Rows to draw a curve on, their horizontal positions, and the data rows they are like."""
    if axis is None:
        source = rows[np.unique(np.linspace(0, rows.size - 1, _GRID).astype(int))]
        at, columns = position[source], design.columns[:, source]
    else:
        own = position[rows]
        at = np.linspace(own[0], own[-1], _GRID)
        if logarithmic and own[-1] > 0:
            low = (own if own[0] else position)[(own if own[0] else position) > 0].min()
            at = np.r_[
                np.linspace(own[0], low, 8)[: -1 if own[0] < low else 0],
                np.geomspace(low, own[-1], _GRID),
            ]
        source = np.full(at.size, rows[0])
        columns = design.columns[:, source]
        columns[axis] = at
    sigma = None if design.sigma is None else np.interp(at, position[rows], design.sigma[rows])
    index = None if design.index is None else design.index[:, source]
    return Design(Frame({"x": at}, ["x"]), columns, sigma, index), at, source


def _bands(
    data: _Rows, grid: Design, level: Array, at: Array, prob: float, simultaneous: bool
) -> _Bands:
    regression, record = data.regression, data.record
    curves = curves_at(regression, record, grid, level)
    centre, noise = curves.calibrated, noise_draws(regression, record, level)
    confidence = percentile(np.sort(centre), joint_level(centre, prob) if simultaneous else prob)
    if record.linearized:
        confidence[interval_inputs(record, curves.mean, flaws_only=True).variances.flat > 0] = (
            np.nan
        )
    precision = np.rint(grid.precision) if regression.family.counts else grid.precision
    # The same noise at every x keeps the band smooth.
    readings = [
        regression.family.simulate(
            np.random.default_rng(0),
            np.tile(mean, 2),
            precision[i],
            [np.resize(v[i], 2 * mean.size) for v in noise],
        )
        for i, mean in enumerate(centre)
    ]
    data.notes += curves.notes + check_readings(regression, record, curves)
    return _Bands(at, curves.mean.estimate, confidence, percentile(np.sort(readings), prob))


def _components(data: _Rows, grid: Design, level: int) -> Array:
    """The terms (points, terms) of a sum, at the estimate."""
    assert data.regression.summands is not None
    theta = data.parameters.estimate[level]
    terms = data.regression.summands.evaluate(
        [*(theta if grid.index is None else theta[grid.index]), *grid.columns]
    )
    return np.column_stack([np.broadcast_to(term, len(grid.frame)) for term in terms])


def _frame_the_data(ax: Any, y: Array, *, keep_zero: bool) -> None:
    """Keep a band that flares from shrinking the data to a line."""
    (low, high), room = ax.get_ylim(), np.ptp(y)
    if room > 0 and not keep_zero:
        ax.set_ylim(max(low, y.min() - room), min(high, y.max() + room))


def plot_residuals(model: Any, idata: Result, *, ax: Any = None) -> Array:
    """Draw the studentised residuals against the fitted values, and against the leverages.

    A bend suggests a wrong curve, and a funnel another `family`. A row far out with a high
    leverage moves the fit most; such rows are numbered.

    Parameters
    ----------
    model : Model
        The model.
    idata : InferenceData or DataTree
        Its result.
    ax : sequence of two matplotlib.axes.Axes, optional
        By default, in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The two panels.
    """
    import matplotlib.pyplot as plt

    data = _Rows(model, idata)
    leverage, scale = np.zeros((2, data.y.size))
    whole, family = data.design.problem(data.regression), data.regression.family
    for theta, rows in zip(
        data.parameters.estimate,
        positions_by_code(data.level, len(data.parameters.fit)),
        strict=True,
    ):
        jacobian = whole.rows(rows).linearize(theta[None])[1][0] * np.sqrt(data.weight[rows, None])
        jacobian = divide(jacobian, np.linalg.norm(jacobian, axis=0))
        leverage[rows] = np.einsum("ij,ji->i", jacobian, np.linalg.pinv(jacobian, 1e-7))
        size = np.abs(data.residual[rows])
        usual = np.sqrt(size @ size / max(rows.size - leverage[rows].sum(), 1))
        scale[rows] = (
            1 if whole.known_noise else np.median(size) / NORMAL_MAD if family.robust else usual
        )
    residual = divide(data.residual, scale * np.sqrt((1 - leverage).clip(min=0)))
    if ax is None:
        ax = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.6), layout="constrained")[1]
    axes, influence = given_axes(ax, 2), divide(residual**2 * leverage, 1 - leverage)
    notable = np.flatnonzero(
        (np.abs(residual) > _FAR_OUT) | (influence > len(data.regression.labels))
    )
    for own, x, name in zip(
        axes, (data.fitted, leverage), ("fitted value", "leverage"), strict=True
    ):
        mark = data.scatter(own, x, residual, np.arange(x.size), "C0")
        for row in notable[np.argsort(-np.abs(residual[notable]))][:_MOST_NAMED]:
            label = str(data.design.frame.kept[row])
            own.annotate(
                label, (x[row], residual[row]), (4, 2), textcoords="offset points", fontsize="small"
            )
        own.axhline(0, color="0.5", linewidth=0.8)
        own.set_xlabel(name)
        own.margins(0.08)
    axes[0].set_ylabel("studentised residual")
    if mark is not None:
        legend(axes[1], {"low weight": mark})
    warn(*data.notes)
    return axes
