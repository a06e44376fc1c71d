"""Warnings about a PyMC model: its mode, what the weights cannot move, and the export."""

from bayesboot._diagnostics.warning import Kind

_FOR_HIERARCHIES = (
    "For a hierarchical model use pm.sample; or leave out the group effects and pass cluster=; or "
    "fit each group with by= and summarise them with bb.population."
)

NO_EFFECT = Kind(
    "no_effect",
    "The density has no slope or curvature in {names}, which the data reach only through a step, "
    "through a prior that is left out, or not at all. The draws stay at an arbitrary value and "
    "mean nothing. Fix it, or use pm.sample.",
)
CONFOUNDED = Kind(
    "confounded",
    "The model does not identify {names}: some combination can change without changing the "
    "density, so their draws mean nothing one by one. Fix one of them, or keep proper priors on "
    "them (prior=True).",
)
COLLAPSED_SCALE = Kind(
    "collapsed_scale",
    "The hierarchical scale {names} collapses to zero at the mode, which pools its groups "
    "completely. The mode is no good summary of this posterior, and the draws are far too narrow. "
    + _FOR_HIERARCHIES,
)
MODE_ON_BOUNDARY = Kind(
    "mode_on_boundary",
    "The mode of {names} lies on the boundary of its support, where a mode is no good summary: "
    "draws pile up there, and a posterior would not. Widen the support unless it is a physical "
    "limit, or use pm.sample.",
)
LOCAL_MODE = Kind(
    "local_mode",
    "The density is higher elsewhere, at other values of {names}, but has no proper mode there. "
    "The draws describe a local mode. Check that it is the one you mean, and rule out the other "
    "region with priors or bounds.",
)
RIVAL_MODE = Kind(
    "rival_mode",
    "The density has another mode about as high, at other values of {names}. The draws describe "
    "only one of them. Choose it with initval=, priors or an ordering.",
)
UNCONFIRMED_MODE = Kind(
    "unconfirmed_mode",
    "PyMC's initial point does not lead to the highest mode found, and few other starts do, so "
    "there may be a higher one still. Check the fit, and give initval= for {names}.",
)
PRIOR_LED = Kind(
    "prior_led",
    "Priors, more than the data, determine {names}, as they do the upper level of a hierarchical "
    "model. A prior takes no weight, so raw draws have as little as {spread:.0%} of the "
    "posterior's spread. Use pm.sample for these, or wider priors.",
)
PRIOR_LED_INTERVAL = Kind(
    "prior_led",
    "Priors, more than the data, determine {names}. Their calibrated intervals take that part of "
    "their spread from the priors, and any other interval is too narrow. " + _FOR_HIERARCHIES,
)
HIERARCHICAL = Kind(
    "hierarchical",
    "The mode of a hierarchical model is no summary of it, and reweighting its rows does not "
    "determine {names}. Their draws are too narrow; where they mean nothing, the calibrated "
    "interval is the whole range. " + _FOR_HIERARCHIES,
)
CENTRED_INTERCEPT = Kind(
    "centred_intercept",
    "This looks like the PyMC model inside a Bambi model, which has centred its predictors: "
    "{names} is then the intercept at their means, not at zero. Pass the Bambi model itself.",
)
UNMOVED_BY_WEIGHTS = Kind(
    "unmoved_by_weights",
    "The weights barely move {names}, as when a value rests on a single observation, so draws and "
    "intervals are far too narrow. Add rows, or use pm.sample.",
)
UNWEIGHTED_POTENTIAL = Kind(
    "unweighted_potential",
    "The Potential {names} takes no weight: it is the same penalty in every raw draw. If it holds "
    "the likelihood of some data, raw draws miss their noise and calibrated ones only approximate "
    "it; write that as pm.Censored or pm.CustomDist, with observed=.",
)
DETERMINISTIC_NOT_FINITE = Kind(
    "deterministic_not_finite",
    "The Deterministic {names} is not finite at the mode, and is left out of the result. Correct "
    "it, or get it from pm.compute_deterministics.",
)
EXACT_FIT_EXPORTED = Kind(
    "exact_fit_exported",
    "The curve fits the data exactly, so the posterior of the noise has no lower end and NUTS "
    "will not converge. Give {noise!r} a prior that excludes zero.",
)
