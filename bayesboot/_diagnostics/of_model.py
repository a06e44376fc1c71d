"""Warnings about a model that runs, but may not say what the user means."""

from bayesboot._diagnostics.warning import Kind, phrase

RESPONSE_AS_ARGUMENT = Kind(
    "response_as_predictor",
    "The response {name!r} is also an argument of the function, so it is fitted to itself. If "
    "another column is the response, name it with response=. If the equation is implicit, solve "
    "it for {name!r} inside the function: noise on both sides biases the estimates.",
)
RESPONSE_ON_BOTH_SIDES = Kind(
    "response_as_predictor",
    "The response {name!r} is on both sides of the formula. Its noise then enters the curve, "
    "which biases the estimates, and intervals do not show that. Solve the equation for the "
    "response, numerically in a function if need be.",
)
SIGMA_AS_PREDICTOR = Kind(
    "sigma_as_predictor",
    "The model takes {name!r} from the column of that name and does not fit it, though {sigma} "
    "suggests that the column holds the rows' errors. If {name!r} is a parameter, rename it or "
    "the column. If it is a predictor too, give {sigma} a copy under another name.",
    {"sigma": phrase("sigma=", "--sigma")},
)
DEPENDENT_ROWS_DROPPED = Kind(
    "dependent_rows_dropped",
    "The function's value at a row depends on the other rows, and {missing='drop'} took out "
    "{rows} for a missing predictor, which may change the curve at the rest. Fill in the "
    "predictors there: a row that lacks only its response is still given to the function.",
)
