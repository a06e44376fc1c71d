"""Exact derivatives of an expression, and what its structure says about its parameters."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import reduce

from bayesboot._expression.graph import COMPARISONS, LEAVES, Expression, Graph, Term

_STEPS = (*COMPARISONS, "sign", "floor")
_KINKS = (*_STEPS, "abs", "minimum", "maximum")


def _power(f: Term, x: Term, y: Term) -> tuple[Term, Term]:
    in_base = y * f / x if y.constant is None else y * x ** (y - 1)
    return in_base, f * x.apply("log")


def _gaussian(x: Term) -> Term:
    return 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp")


# The partial derivatives of an operation, from its result `f` and its operands.
_PARTIALS: dict[str, Callable[..., tuple[Term | float, ...]]] = {
    "add": lambda f, x, y: (1, 1),
    "subtract": lambda f, x, y: (1, -1),
    "multiply": lambda f, x, y: (y, x),
    "divide": lambda f, x, y: (1 / y, -f * (1 / y)),
    "negative": lambda f, x: (-1,),
    "power": _power,
    "exp": lambda f, x: (f,),
    "expm1": lambda f, x: (x.apply("exp"),),
    "log": lambda f, x: (1 / x,),
    "log1p": lambda f, x: (1 / (1 + x),),
    "log2": lambda f, x: (1 / math.log(2) / x,),
    "log10": lambda f, x: (1 / math.log(10) / x,),
    "sqrt": lambda f, x: (0.5 / f,),
    "sin": lambda f, x: (x.apply("cos"),),
    "cos": lambda f, x: (-x.apply("sin"),),
    "tan": lambda f, x: (1 + f * f,),
    "arcsin": lambda f, x: ((1 - x * x) ** -0.5,),
    "arccos": lambda f, x: (-((1 - x * x) ** -0.5),),
    "arctan": lambda f, x: (1 / (1 + x * x),),
    "arctan2": lambda f, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "sinh": lambda f, x: (x.apply("cosh"),),
    "cosh": lambda f, x: (x.apply("sinh"),),
    "tanh": lambda f, x: (x.apply("cosh") ** -2,),
    "arcsinh": lambda f, x: ((x * x + 1) ** -0.5,),
    "arccosh": lambda f, x: ((x * x - 1) ** -0.5,),
    "arctanh": lambda f, x: (1 / (1 - x * x),),
    "erf": lambda f, x: (_gaussian(x),),
    "erfc": lambda f, x: (-_gaussian(x),),
    "expit": lambda f, x: (f * (-x).apply("expit"),),
    "gammaln": lambda f, x: (x.apply("digamma"),),
    # The slope to the right at 0, so that a start there can move.
    "abs": lambda f, x: (1 - 2 * x.apply("less", 0),),
}


def _tangent(name: str, f: Term, operands: list[Term], tangents: list[Term | None]) -> Term | None:
    """The chain rule at one node; None stands for zero."""
    if name in ("where", "minimum", "maximum"):
        # Selecting keeps a NaN in the unused branch out; multiplying by a mask would not.
        *_, first, second = tangents
        if first is None and second is None:
            return None
        test = {"minimum": "less_equal", "maximum": "greater_equal"}.get(name)
        chosen = f.graph.apply(test, *operands) if test else operands[0]
        return chosen.apply("where", first or 0, second or 0)
    if name in _STEPS or not any(tangents):
        return None
    partials = _PARTIALS[name](f, *operands)
    terms = [t * partial for t, partial in zip(tangents, partials, strict=True) if t is not None]
    if len(terms) == 1:
        return terms[0]
    return reduce(lambda a, b: a + b, (term.apply("finite_or_zero") for term in terms))


def with_derivatives(expression: Expression, parameters: Sequence[Hashable]) -> Expression:
    """The expression's value, followed by its derivative in each parameter.

    Where the value is finite, a product of the chain rule that is not (``0**c * log(0)``, or an
    overflowed ``exp`` in a logistic) has the limit 0. Such terms are zeroed before each sum; the
    evaluators do the same to the finished derivatives, which is cheaper there.
    """
    graph = Graph()
    every = Expression(expression.nodes, tuple(range(len(expression.nodes))))
    terms = graph.include(every, {key: graph.input(key) for key in expression.inputs})
    (root,) = expression.outputs
    outputs = [terms[root]]
    for parameter in parameters:
        tangents: list[Term | None] = []
        for (name, *operands), term in zip(expression.nodes, terms, strict=True):
            if name in LEAVES:
                seeded = name == "input" and operands[0] == parameter
                tangents.append(graph.term(1) if seeded else None)
            else:
                inner = [tangents[i] for i in operands]
                tangents.append(_tangent(name, term, [terms[i] for i in operands], inner))
        outputs.append(tangents[root] or graph.term(0))
    return graph.finish(outputs)


def kinked_inputs(expression: Expression) -> frozenset[Hashable]:
    """The inputs that move a kink or a jump of the expression."""
    found = expression.dependencies
    return frozenset().union(*(found[k] for k, n in enumerate(expression.nodes) if n[0] in _KINKS))


def linear_parameters(expression: Expression, parameters: Sequence[Hashable]) -> list[Hashable]:
    """A set of parameters in which the expression is linear, all at once."""
    jet = with_derivatives(expression, parameters)
    needs = {p: jet.dependencies[i] for p, i in zip(parameters, jet.outputs[1:], strict=True)}
    kinked = kinked_inputs(expression)
    linear: list[Hashable] = []
    for parameter in parameters:
        if parameter not in kinked and needs[parameter].isdisjoint([*linear, parameter]):
            linear.append(parameter)
    return linear
