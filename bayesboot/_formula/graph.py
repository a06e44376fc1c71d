"""The expression graph: a flat list of float64 operations, each shared subexpression once.

A computer algebra system would rewrite ``exp(log(x))`` or ``x/x`` and so change where a model is
NaN, and would evaluate ``9**9**9`` exactly. This graph keeps what the user wrote, and being flat
it can be hashed, pickled and walked without recursion. Its derivatives are exact.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

# ("constant", value), ("input", key), or an operation and the positions of its operands.
Node = tuple[Any, ...]
LEAVES = ("constant", "input")


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands) * 1.0


def _finite_or_zero(value: Any) -> Any:
    return value if np.isfinite(np.sum(value)) else np.where(np.isfinite(value), value, 0.0)


ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_FROM_NUMPY = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "power"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("abs", "sign", "floor", "minimum", "maximum", "where"),
)
_FROM_SCIPY = ("erf", "erfc", "expit", "gammaln", "digamma")

#: Every operation, with its NumPy meaning. Truth values are the numbers 0 and 1.
NUMPY: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: _indicator(getattr(np, name)) for name in COMPARISONS},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    **{name: getattr(special, name) for name in _FROM_SCIPY},
    "finite_or_zero": _finite_or_zero,
    # The one complex value, w(x + iy). Its parts take x and y too, and carry the derivatives.
    "faddeeva": lambda x, y: special.wofz(x + 1j * y),
    "faddeeva_real": lambda x, y, w: w.real,
    "faddeeva_imag": lambda x, y, w: w.imag,
}


@dataclass(frozen=True)
class Expression:
    """Operations in the order of evaluation, and the positions of the results."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    @cached_property
    def inputs(self) -> tuple[Any, ...]:
        """The keys of the inputs that the results depend on."""
        return tuple(node[1] for node in self.nodes if node[0] == "input")

    @cached_property
    def dependencies(self) -> list[frozenset[Any]]:
        """For each node, the keys of the inputs that it depends on."""
        return self.every_node.fold(
            {key: frozenset([key]) for key in self.inputs},
            lambda name, *operands: frozenset().union(*operands),
            lambda value: frozenset(),
        )

    @property
    def every_node(self) -> Expression:
        """The same operations, with each as a result."""
        return Expression(self.nodes, tuple(range(len(self.nodes))))

    @cached_property
    def _expiring(self) -> list[list[int]]:
        """For each node, the values that it is the last to use."""
        last = {i: k for k, n in enumerate(self.nodes) if n[0] not in LEAVES for i in n[1:]}
        expiring: list[list[int]] = [[] for _ in self.nodes]
        for i in last.keys() - self.outputs:
            expiring[last[i]].append(i)
        return expiring

    def evaluate(
        self,
        inputs: Mapping[Any, Any] | Sequence[Any],
        operations: Mapping[str, Callable[..., Any]] = NUMPY,
        constant: Callable[[float], Any] = np.float64,
    ) -> list[Any]:
        """Compute the results from arrays, or from whatever `operations` act on."""
        with np.errstate(all="ignore"):
            return self.fold(inputs, lambda name, *operands: operations[name](*operands), constant)

    def fold(
        self,
        inputs: Mapping[Any, Any] | Sequence[Any],
        apply: Callable[..., Any],
        constant: Callable[[float], Any],
    ) -> list[Any]:
        """Walk the graph, calling ``apply(name, *operands)`` for each operation.

        Evaluating, copying, differentiating, compiling and exporting are all this one walk.
        """
        values: list[Any] = []
        for node, expiring in zip(self.nodes, self._expiring, strict=True):
            if node[0] == "input":
                values.append(inputs[node[1]])
            elif node[0] == "constant":
                values.append(constant(node[1]))
            else:
                values.append(apply(node[0], *[values[i] for i in node[1:]]))
                for i in expiring:  # freed memory is reused while it is still in the cache
                    values[i] = None
        return [values[i] for i in self.outputs]


class Graph:
    """Builds an `Expression`, folding constants and sharing equal nodes."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._positions: dict[Node, int] = {}

    def _intern(self, node: Node) -> Term:
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return Term(self, position)

    def input(self, key: Hashable) -> Term:
        """A value that is supplied at evaluation."""
        return self._intern(("input", key))

    def term(self, value: Term | float) -> Term:
        """A term as it is, or a number as a constant."""
        return value if isinstance(value, Term) else self._intern(("constant", float(value)))

    def apply(self, name: str, *operands: Term | float) -> Term:
        """An operation of `NUMPY` on terms or numbers."""
        terms = [self.term(operand) for operand in operands]
        known = [term.constant for term in terms]
        if None not in known and name != "faddeeva":
            with np.errstate(all="ignore"):
                return self.term(NUMPY[name](*np.array(known)))
        if name in ("add", "multiply") and known[0] is not None:
            terms.reverse()
            known.reverse()
        neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "power": 1}
        if name in neutral and known[1] == neutral[name]:
            return terms[0]
        if name == "multiply" and known[1] == -1:
            return -terms[0]
        if name == "negative" and self.nodes[terms[0].position][0] == "negative":
            return Term(self, self.nodes[terms[0].position][1])
        if name == "power" and (cheaper := self._cheaper_power(*terms)) is not None:
            return cheaper
        return self._intern((name, *(term.position for term in terms)))

    def _cheaper_power(self, base: Term, exponent: Term) -> Term | None:
        if base.constant is not None and 1 < base.constant < np.inf:
            return self.apply("exp", exponent * np.log(base.constant))
        power = exponent.constant
        if power == 0.5:
            return self.apply("sqrt", base)
        if power in (2, 3, 4, 5, 6):
            return base ** (power // 2) * base ** (power - power // 2)
        if power in (-0.5, -1, -2, -3, -4):
            return 1 / base**-power
        return None

    def include(
        self, expression: Expression, inputs: Mapping[Any, Term | float] | None = None
    ) -> list[Term]:
        """Copy an expression into this graph, with any terms or numbers in place of its inputs."""
        terms = {
            key: self.input(key) if inputs is None else self.term(inputs[key])
            for key in expression.inputs
        }
        return expression.fold(terms, self.apply, self.term)

    def finish(self, outputs: Iterable[Term]) -> Expression:
        """The expression that computes `outputs`, and nothing else."""
        wanted = [term.position for term in outputs]
        needed = set(wanted)
        for position in range(len(self.nodes) - 1, -1, -1):
            if position in needed and self.nodes[position][0] not in LEAVES:
                needed.update(self.nodes[position][1:])
        moved = {old: new for new, old in enumerate(sorted(needed))}
        nodes = (self.nodes[old] for old in moved)
        return Expression(
            tuple(n if n[0] in LEAVES else (n[0], *(moved[i] for i in n[1:])) for n in nodes),
            tuple(moved[position] for position in wanted),
        )


def _binary(name: str) -> tuple[Callable[..., Term], Callable[..., Term]]:
    return (
        lambda self, other: self.graph.apply(name, self, other),
        lambda self, other: self.graph.apply(name, other, self),
    )


@dataclass(frozen=True)
class Term:
    """A node of a graph under construction, with arithmetic."""

    graph: Graph
    position: int

    @property
    def constant(self) -> float | None:
        """The term's value, if it depends on no input."""
        node = self.graph.nodes[self.position]
        return node[1] if node[0] == "constant" else None

    def apply(self, name: str, *others: Term | float) -> Term:
        """An operation with this term as its first operand."""
        return self.graph.apply(name, self, *others)

    def __neg__(self) -> Term:
        return self.apply("negative")

    __add__, __radd__ = _binary("add")
    __sub__, __rsub__ = _binary("subtract")
    __mul__, __rmul__ = _binary("multiply")
    __truediv__, __rtruediv__ = _binary("divide")
    __pow__, __rpow__ = _binary("power")


_Dual = tuple[Term, Term | None]  # a value and its derivative, with None for zero
_STEPS = (*COMPARISONS, "sign", "floor")
_KINKS = (*_STEPS, "abs", "minimum", "maximum")


def _power(f: Term, x: Term, y: Term) -> tuple[Term, Term]:
    in_base = y * f / x if y.constant is None else y * x ** (y - 1)
    return in_base, f * x.apply("log")


def _gaussian(x: Term) -> Term:
    return 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp")


def _faddeeva_slope(x: Term, y: Term, w: Term) -> tuple[Term, Term]:
    """The parts of w' = 2i/√π - 2zw."""
    re, im = x.apply("faddeeva_real", y, w), x.apply("faddeeva_imag", y, w)
    return 2 * (y * im - x * re), 2 / math.sqrt(math.pi) - 2 * (x * im + y * re)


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
    "faddeeva_real": lambda f, *z: (_faddeeva_slope(*z)[0], -_faddeeva_slope(*z)[1], 0),
    "faddeeva_imag": lambda f, *z: (*_faddeeva_slope(*z)[::-1], 0),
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
    if name in (*_STEPS, "faddeeva") or not any(tangents):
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
    (root,) = graph.include(expression)

    def chain_rule(name: str, *operands: _Dual) -> _Dual:
        terms, tangents = zip(*operands, strict=True)
        term = graph.apply(name, *terms)
        return term, _tangent(name, term, list(terms), list(tangents))

    outputs = [root]
    for parameter in parameters:
        seeds = {
            key: (graph.input(key), graph.term(1) if key == parameter else None)
            for key in expression.inputs
        }
        ((_, slope),) = expression.fold(seeds, chain_rule, lambda value: (graph.term(value), None))
        outputs.append(slope or graph.term(0))
    return graph.finish(outputs)


def split_stages(expression: Expression, size: int) -> tuple[Expression, Expression]:
    """Split an expression of `size` parameters and then columns into two stages.

    The first computes from the columns all that depends on them alone. The second takes the
    parameters and then those results.
    """
    first, second = Graph(), Graph()
    hoisted: dict[Term, int] = {}

    def late(term: Term) -> Term:
        if term.graph is second:
            return term
        if term.constant is not None:
            return second.term(term.constant)
        return second.input(size + hoisted.setdefault(term, len(hoisted)))

    def apply(name: str, *operands: Term) -> Term:
        if all(term.graph is first for term in operands):
            return first.apply(name, *operands)
        return second.apply(name, *map(late, operands))

    inputs = {k: second.input(k) if k < size else first.input(k - size) for k in expression.inputs}
    outputs = [late(term) for term in expression.fold(inputs, apply, first.term)]
    return first.finish(hoisted), second.finish(outputs)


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
