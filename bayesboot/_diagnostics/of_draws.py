"""The words of the warnings about a run's draws, and about what is computed from them."""

from bayesboot._diagnostics.warning import Kind, message, phrase

# Sampling.

_USE_CALIBRATED = phrase(
    "Use bayesboot.interval(idata); for ArviZ's summaries and plots, sample with calibrate=True or "
    "use bayesboot.calibrate(idata).",
    "Use --method calibrated.",
)
NARROW_DRAWS = Kind(
    "narrow_draws",
    "Raw intervals are too narrow for {sample}, most of all that of '{name}'. {remedy}",
    {"remedy": _USE_CALIBRATED},
)
WEIGHT_VARIANCE = Kind(
    "weight_variance",
    "The weights have a variance of τ² = {variance:.3g}, far from 1, so the spread of the raw "
    "draws is off by the factor τ (tau) = {tau:.3g}. {remedy}",
    {"remedy": _USE_CALIBRATED},
)
FAILED_DRAWS = Kind(
    "failed_draws",
    "{count} of {total} draws did not converge to a unique optimum{where}. They stay in the "
    "result, marked as diverging. {causes}",
)
#: By the name of the solver's status.
CAUSES: dict[str, str] = {
    "NOT_UNIQUE": "had no unique optimum; give bounds, or use a model with fewer parameters",
    "RAN_AWAY": "ran away towards an optimum at infinity, as the data barely determine a "
    "parameter; give bounds, and prefer quantiles to means and standard deviations",
    "STALLED": "stalled, as at a kink, a jump or numerical noise in the model; smooth the model, "
    "or tighten the tolerances of a solver inside it",
    "ITERATION_LIMIT": "reached the iteration limit in a long flat valley; centre a predictor that "
    "lies far from 0, give bounds, or reparameterise the model",
    "NOT_FINITE": "were not finite, and hold the estimate in place of a value, which makes "
    "intervals too narrow; return a quantity that is defined under any weights, such as a mean in "
    "place of its logarithm",
}
#: The same for calibrated draws, whose slowest are not waited for.
CAUSES_IF_CALIBRATED = CAUSES | {
    "ITERATION_LIMIT": "were stopped far out in a tail, where the data barely determine a "
    "parameter; prefer quantiles to means and standard deviations, or give bounds",
}
#: The same for weights that can be zero, which are then the likelier cause.
CAUSES_WITH_ZEROS = CAUSES | {
    "NOT_UNIQUE": message(
        "had no unique optimum, as when zero weights leave too few distinct rows; use "
        "{weights='dirichlet'}, or a model with fewer parameters"
    ),
    "NOT_FINITE": message(
        "were not finite, and hold the estimate in place of a value, which makes intervals too "
        "narrow; use {weights='dirichlet'}, which are never zero"
    ),
}
DRAWS_ON_BOUND = Kind(
    "draws_on_bound",
    "Draws lie on a bound: {shares}. The bound then sets that end of the interval, and the data do "
    "not. Widen it unless it is a physical limit.",
)
LEVERAGE = Kind(
    "leverage",
    "The leverage of {where} is up to {largest:.3f}: the fit passes through them whatever their "
    "weight, so raw draws miss their noise. {method} allows for it, at a leverage of 1 by assuming "
    "that they are as noisy as the rest. {remedy}",
    {"method": phrase("bayesboot.interval", "The calibrated method")},
)
LEVELS_LEFT_OUT = Kind(
    "levels_left_out",
    "{levels} could not be fitted and are left out of the result. Level {label!r}: {reason}",
)
INTERRUPTED = Kind("interrupted", "Sampling was interrupted: the result holds {kept}.")

# Intervals.

UNDETERMINED = Kind(
    "undetermined",
    "The data do not determine {names}: they are confounded or unbounded. Their draws look precise "
    "but mean nothing, and their calibrated interval is their whole range. Hold a parameter with "
    "{fixed=}, or derive a combination that the data determine.",
)
UNDETERMINED_LEVELS = Kind(
    "undetermined",
    "The data do not determine {names}, so the population's mean and spread of them mean nothing. "
    "Leave those levels out with idata.sel, or hold the parameter with {fixed=}.",
)
UNDETERMINED_PIVOT = Kind(
    "undetermined", "The data do not determine this direction, so its pivot means nothing."
)
UNDETERMINED_CURVE = Kind(
    "undetermined", "The data do not determine the curve at some rows; their bands mean nothing."
)
IDENTICAL_DRAWS = Kind(
    "identical_draws",
    "Every draw of {names} is the same, so its interval has zero width. Check that the function "
    "uses the weights; tied data can do this too, and then understate the uncertainty.",
)
EXACT_INTERVAL = Kind(
    "exact", "The fit is exact, so the intervals of {names} have zero width: it shows no noise."
)
EXACT_PIVOT = Kind(
    "exact", "The fit is exact, so every draw equals the estimate and the pivot is set to 0."
)
ONE_SIDED = Kind(
    "on_a_bound",
    "The estimate of {names} is on a bound, so the interval is one-sided and only a guide.",
)
HIDDEN_NOISE = Kind(
    "hidden_noise",
    "The intervals of {names} rest on rows or clusters of leverage 1, whose noise no residual "
    "shows. Calibrated and Wald intervals assume that it equals the rest; the others miss it. Add "
    "data there.",
)
OPEN_TAIL = Kind(
    "open_tail",
    "{share} of the {kind} draws ran away or did not converge, as the data barely determine a "
    "parameter. An end of an interval that they reach may lie much further out, and means and "
    "standard deviations mean little. Give bounds, or use a simpler model.",
)
APPROXIMATE = Kind(
    "approximate_calibration",
    "This result holds no calibrated draws and its model cannot be rebuilt, so they were made to "
    "first order. That is too rough for {names}, whose limits may be impossible. Sample again, "
    "without calibrate=False, and derive again.",
)
FEW_DRAWS = Kind("few_draws", "{count} draws are too few for a {percent:g}% interval; draw more.")
EDITED_DRAWS = Kind(
    "edited_draws",
    "The draws of {names} were changed after sampling, so their estimate and calibration no longer "
    "hold. What depends on them is taken from the draws as they stand: medians and plain "
    "quantiles. To change units and keep both, use bayesboot.derive.",
)
FOREIGN_VARIABLE = Kind(
    "foreign_variable", "{names} did not come from bayesboot.derive and stay as they are."
)

# Derived quantities, predictions and comparisons.

NOT_FINITE = Kind(
    "not_finite",
    "{name} is not finite (NaN or infinite) in {count} of {total} draws, which now hold its most "
    "extreme finite values. An interval's end that they reach means nothing. Give the model bounds "
    "that keep it defined.",
)
NO_ROOT = Kind(
    "beyond_plateau",
    "The fitted curve never reaches the response behind {names}: it lies beyond a plateau. The "
    "estimate is NaN and the interval is open on that side. Dilute or concentrate the sample, or "
    "extend the doses.",
)
OPEN_LIMIT = Kind(
    "beyond_plateau",
    "The interval of {names} is open on one side, since too many of the draws' curves never reach "
    "that response: it lies near or beyond a plateau. Extend the doses, or dilute or concentrate "
    "the sample.",
)
SEVERAL_ROOTS = Kind(
    "several_roots",
    "The curve rises and falls, and has the response behind {names} more than once within the "
    "data. The largest root is taken. For the other, fit the rows on that side alone.",
)
JUMP = Kind(
    "jump",
    "The draws of {names} fall on both sides of a jump in its definition, so an interval spans "
    "values that none of them takes. Look at their histogram, or derive a continuous quantity.",
)
UNEQUAL_NOISE = Kind(
    "unequal_noise",
    "The residuals show unequal noise, but new observations are drawn with equal noise, so "
    "prediction bands are too narrow in places and too wide in others. Describe the noise with "
    "{family='power'} or {sigma}. Intervals of parameters and of the curve are not affected.",
    {"sigma": phrase("Model(sigma=...)", "--sigma")},
)
MISLEADING_LOO = Kind(
    "misleading_loo",
    "az.loo and az.compare will mislead with this log likelihood: they assume draws from the "
    "posterior of independent rows with the family's noise, but {reasons}. Check Pareto k, or "
    "compare models by refitting without the held-out rows.",
)
NOT_CONVERGED = Kind(
    "not_converged",
    "The fit {name!r} did not converge: {trouble}. Its figures cannot be trusted. {remedy}",
)
TOO_MANY_CURVES = Kind(
    "plot_limit",
    "Only {drawn} of {total} curves are drawn{remedy}.",
    {"remedy": phrase("; choose with idata.sel", "")},
)
TOO_MANY_PANELS = Kind(
    "plot_limit", "Only {drawn} of {total} quantities are drawn; choose with var_names."
)

# Studies.

STUDY_INTERRUPTED = Kind("interrupted", "The study was interrupted{extent}.")
FAILED_FITS = Kind(
    "failed_fits",
    "{count:,} of {total:,} simulated data sets had no unique optimum, and the figures leave them "
    "out. Such data barely determine this model: add rows, or give bounds.",
)
