"""The words of the warnings about a regression's optimum."""

from bayesboot._diagnostics.warning import Kind

RESTARTED = Kind(
    "restarted",
    "The given start did not lead to a sound optimum, so another start was found automatically. It "
    "led to {point}; pass these as {start=} if they make sense.",
)
LOCAL_OPTIMUM = Kind(
    "local_optimum",
    "The given start leads to a local optimum, with a sum of squares of {rss:.6g}, which was kept. "
    "A better optimum, {better:.6g}, lies at {point}; pass these as {start=} to use it.",
)
RIVAL_OPTIMA = Kind(
    "rival_optima",
    "Distinct optima fit about equally well, and the draws describe only the first: {point} (sum "
    "of squares {rss:.6g}); {others}. Choose one with {start=}, and rule out the others with "
    "{bounds=}.",
)
TRADE_PLACES = Kind(
    "rival_optima",
    "Parameters {names} can trade places, so check that they mean what you intend. The result is "
    "{point} (sum of squares {rss:.6g}); the other optimum, which fits {fits}, is {other} "
    "({other_rss:.6g}). Choose one with {start=} or {bounds=}.",
)
OUTLIER = Kind(
    "outlier",
    "A gross outlier at {where} dominates the fit. The other rows give {point}, with a sum of "
    "squares of {rest:.6g} in place of {rss:.6g}. Correct the response there, leave it out, "
    "or use {family='bisquare'}.",
)
NOISE_UNDERSTATED = Kind(
    "noise_understated",
    "The residuals are {ratio:.3g} times as large as the stated noise, which the intervals rest "
    "on. Check the curve and the errors, or leave out {absolute_sigma=True}.",
)
_SERIAL = (
    "The residuals are serially correlated along {name!r} ({correlation:.2f} between neighbours), "
    "so the intervals are too narrow. Either the curve is wrong, which a plot of the residuals "
    "shows, or the noise is dependent: then sample with {option}."
)
SERIAL = Kind("serial", _SERIAL)
CUMULATIVE = Kind(
    "serial", _SERIAL + " If the response is a cumulative count, fit its increments instead."
)
_MEANINGLESS = (
    "Their standard errors and calibrated intervals are infinite, and the spread of their draws "
    "means nothing."
)
NO_EFFECT = Kind(
    "no_effect",
    "Undetermined: {names:12}, with no effect on the curve at the optimum, which lies at infinity "
    "or on a plateau and leaves them unbounded. " + _MEANINGLESS + " Hold them with {fixed=}, give "
    "bounds, or use a simpler model.",
)
CONFOUNDED = Kind(
    "confounded",
    "Parameters {names:12} are confounded: the data determine only combinations of them. "
    + _MEANINGLESS
    + " Fix one of them with {fixed=}, or centre a predictor that lies far from 0. The curve and "
    "the other parameters are not affected.",
)
EULER = Kind(
    "confounded",
    "Parameters {names:12} are confounded, because 'e' is read as a parameter. For Euler's number "
    "write exp(x) in place of e^x.",
)
UNBOUNDED = Kind(
    "unbounded",
    "Undetermined: {names:12}, which are unbounded: the optimum lies at infinity or on a flat "
    "ridge, along which they move together. " + _MEANINGLESS + " Give bounds, hold one with "
    "{fixed=}, or use a simpler model.",
)
CONSTANT = Kind(
    "constant",
    "The fit is no better than a constant, so its parameters mean little. Check the formula, the "
    "start and the columns; the data may hold no signal.",
)
EXACT = Kind(
    "exact",
    "The fit is exact: the residuals are zero up to rounding, so every draw equals the estimate "
    "and intervals have zero width. Check that the response is measured data.",
)
ON_A_BOUND = Kind(
    "on_a_bound",
    "The estimate of {names:12} is on a bound, where standard errors and the bootstrap are only a "
    "guide. Widen the bound, or hold it there with {fixed=}.",
)
NOT_SMOOTH = Kind(
    "not_smooth",
    "The model is not smooth in {names:12}: it has a kink or a jump that moves with them. The "
    "theory assumes a smooth model, so check the intervals with bayesboot.study.coverage, or round "
    "off the kink.",
)
