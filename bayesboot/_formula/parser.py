"""Formula text to an expression, against a list of allowed syntax. Nothing typed is executed."""

import ast
import itertools
import math
import re
from functools import cache, reduce
from typing import NamedTuple

from bayesboot._diagnostics.warning import quoted, suggestion
from bayesboot._formula.functions import FUNCTIONS, both, either
from bayesboot._formula.graph import Expression, Graph, Term
from bayesboot._formula.named_curves import CURVES

# Far beyond any real formula, and within what Python's own parser survives.
MAX_LENGTH = 10_000
MAX_BRACKETS = 50
MAX_CHAIN = 500

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?:np|numpy|math|(?:scipy\.)?special)\.(?P<member>\w+)(?P<called>(?=\s*\())?
      | (?P<label>'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”)
      | (?P<name>`[^`]+`|[^\W\d]\w*)(?:\s*\[(?P<subscript>(?:`[^`]*`|[^\[\]`])*)\])?
      | (?P<sign>\*\*|//|[<>=!]=|[-+*/%^(),<>&|−×·])
      | (?P<other>\S)""",
    re.VERBOSE,
)
_SIGNS = {"^": "**", "−": "-", "×": "*", "·": "*"}
_KEYWORDS = ("and", "or", "not", "if", "else")
_CONSTANTS = {"pi": math.pi, "e": math.e, "tau": math.tau}  # after np. or math.
_HINTS = {
    ".": "attribute access is not allowed; put a column name that holds a dot in backticks",
    "=": "'=' is not allowed; write 'response ~ expression', and pass arguments by position",
    "~": "'~' may stand only once, between the response and the expression",
    "`": "a backtick is not closed",
    **dict.fromkeys("'\"", "a quotation mark is not closed"),
    **dict.fromkeys("[]", "square brackets may only hold one name, as in Vm[column]"),
}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"},
    **{ast.Pow: "power", ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater"},
    **{ast.GtE: "greater_equal", ast.Eq: "equal", ast.NotEq: "not_equal"},
}


class Symbol(NamedTuple):
    """A name in a formula, with what stands in square brackets after it.

    With a `level`, it stands for ``name == 'level'``: 1 where the column has that label, else 0.
    """

    name: str
    subscript: str | None = None
    level: str | None = None


class Call(NamedTuple):
    """A use of a named curve."""

    name: str
    arguments: Expression  # with a result for each


class Parsed(NamedTuple):
    """An expression whose inputs are symbols, and those symbols in the order of the text."""

    text: str
    expression: Expression
    symbols: tuple[Symbol, ...]
    calls: tuple[Call, ...]
    summands: Expression  # the terms of the outermost sum, with their signs


class _SyntaxProblemError(Exception):
    """What is wrong with the text; `parse_expression` adds the context."""


def parse_formula(text: str) -> tuple[Parsed, Parsed]:
    """Parse ``response ~ expression``, or ``response = expression``, into its two sides."""
    _check_length(text)
    tokens = list(_TOKEN.finditer(text))
    middle = next((token for sign in "~=" for token in tokens if token["other"] == sign), None)
    if middle is None:
        raise ValueError(
            f"A formula reads 'response ~ expression', such as 'y ~ a*exp(-k*x)'; "
            f"found no '~' outside backticks in {_excerpt(text)}."
        )
    return parse_expression(text[: middle.start()]), parse_expression(text[middle.end() :])


def parse_expression(text: str) -> Parsed:
    """Parse one side of a formula."""
    _check_length(text)
    try:
        source, symbols = _rename(text)
        translator, nodes = _Translator(symbols), _tree(source)
        expression = translator.translate(nodes)
    except _SyntaxProblemError as problem:
        raise ValueError(f"In the formula {_excerpt(text)}: {problem}") from None
    order = {symbol: i for i, symbol in enumerate(symbols)}
    used = sorted(expression.inputs, key=lambda symbol: order[symbol._replace(level=None)])
    summands = translator.graph.finish(translator.summands(nodes[-1]))
    return Parsed(text.strip(), expression, tuple(used), tuple(translator.calls()), summands)


@cache
def template(text: str) -> Expression:
    """One of the package's own formulas, as an expression in plain names."""
    parsed, graph = parse_expression(text), Graph()
    inputs = {symbol: graph.input(symbol.name) for symbol in parsed.symbols}
    return graph.finish(graph.include(parsed.expression, inputs))


def _excerpt(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(text):,} characters; the limit on its length is "
            f"{MAX_LENGTH:,}. Write the model as a function."
        )


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "`'\"" else text


def _rename(text: str) -> tuple[str, list[Symbol]]:
    """Replace each name by a placeholder, so that Python's keywords and quirks do not apply."""
    symbols: dict[Symbol, int] = {}
    words, depth = [], 0
    for token in _TOKEN.finditer(text):
        if token["other"]:
            hint = _HINTS.get(token[0], f"{token[0]!r} is not allowed outside backticks")
            raise _SyntaxProblemError(hint + ".")
        if token["label"]:
            words.append(repr(token[0][1:-1]))
        elif token["member"] and token["called"] is None:
            if token["member"] not in _CONSTANTS:
                raise _SyntaxProblemError(f"{token[0]} is not known; np.pi and np.e are.")
            words.append(repr(_CONSTANTS[token["member"]]))
        elif token["member"] in ("min", "max"):  # NumPy's are reductions
            raise _SyntaxProblemError(f"for {token[0]}, write {token['member']}imum(a, b).")
        elif (name := token["member"] or token["name"]) and token[0] not in _KEYWORDS:
            subscript = token["subscript"]
            symbol = Symbol(_unquote(name), subscript and _unquote(subscript))
            words.append(f"n{symbols.setdefault(symbol, len(symbols))}")
        else:
            words.append(_SIGNS.get(token[0], token[0]))
        depth += (token[0] == "(") - (token[0] == ")")
        if depth > MAX_BRACKETS:
            raise _SyntaxProblemError(f"the nesting of brackets passes the limit, {MAX_BRACKETS}.")
    if not words:
        raise _SyntaxProblemError("one side is empty.")
    if depth:
        raise _SyntaxProblemError("the brackets do not match.")
    return " ".join(words), list(symbols)


def _tree(source: str) -> list[ast.AST]:
    """The syntax tree's nodes, each after all that it contains."""
    too_deep = _SyntaxProblemError(f"the nesting of operations passes the limit, {MAX_CHAIN}.")
    try:
        layers: list[list[ast.AST]] = [[ast.parse(source, mode="eval").body]]
    except SyntaxError:
        raise _SyntaxProblemError(
            "invalid syntax; write every product with *, and put a column name that holds "
            "spaces or signs in backticks."
        ) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    while layer := [
        child
        for node in layers[-1]
        for child in ast.iter_child_nodes(node)
        if isinstance(child, ast.expr) and child is not getattr(node, "func", None)
        if _label_test(node) is None
    ]:
        layers.append(list(layer))
        if len(layers) > MAX_CHAIN:
            raise too_deep
    return [node for layer in reversed(layers) for node in layer]


def _label_test(node: ast.AST) -> tuple[str, str, bool] | None:
    """The name, the label and whether they are to be equal, if the node is ``g == 'label'``."""
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() as op], comparators=[right]):
            for pair in ((left, right), (right, left)):
                match pair:
                    case ast.Name(id=name), ast.Constant(value=str() as label):
                        return name, label, isinstance(op, ast.Eq)
    return None


def _is_condition(node: ast.AST) -> bool:
    logical = ast.BitAnd | ast.BitOr | ast.And | ast.Or | ast.Not
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), logical)


class _Translator:
    def __init__(self, symbols: list[Symbol]) -> None:
        self.symbols = symbols
        self.graph = Graph()
        self.terms: dict[ast.AST, Term] = {}

    def calls(self) -> list[Call]:
        """Of the named curves, in the order of the text."""
        found = [node for node in self.terms if isinstance(node, ast.Call)]
        named = [
            (self.symbols[int(node.func.id[1:])].name, node.args)
            for node in sorted(found, key=lambda node: node.col_offset)
            if isinstance(node.func, ast.Name)
        ]
        return [
            Call(name, self.graph.finish(self.terms[a] for a in arguments))
            for name, arguments in named
            if name in CURVES
        ]

    def summands(self, node: ast.AST) -> list[Term]:
        """The terms that add up to a node."""
        found = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.terms[node.right]
            found.append(term if isinstance(node.op, ast.Add) else -term)
            node = node.left
        return [self.terms[node], *found[::-1]]

    def translate(self, nodes: list[ast.AST]) -> Expression:
        for node in nodes:
            term = self.terms[node] = self._term(node)
            if term.constant is not None and not math.isfinite(term.constant):
                raise _SyntaxProblemError("a constant is not finite, or too large for float64.")
        return self.graph.finish([self.terms[nodes[-1]]])

    def _term(self, node: ast.AST) -> Term:
        terms = self.terms
        if test := _label_test(node):
            return self._indicator(*test)
        match node:
            case ast.Constant(value=str()):
                raise _SyntaxProblemError(
                    "text may only be compared with a column, as in a*(g == 'treated'); a "
                    "parameter per level is written Vm[g], and a column's name goes in backticks."
                )
            case ast.Constant(value=int() | float() as value):
                return self.graph.term(value if value < 10**308 else math.inf)
            case ast.Name(id=name):
                return self.graph.input(self.symbols[int(name[1:])])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(self.symbols[int(name[1:])], [terms[a] for a in arguments])
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return terms[operand]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -terms[operand]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return terms[operand].apply("equal", 0)
            case ast.BinOp(left=left, op=op, right=right):
                return self._binary(left, op, right)
            case ast.BoolOp(op=op, values=values):
                return reduce(
                    both if isinstance(op, ast.And) else either, map(terms.__getitem__, values)
                )
            case ast.Compare(left=left, ops=ops, comparators=others):
                pairs = zip(ops, itertools.pairwise([left, *others]), strict=True)
                return reduce(both, (self._binary(a, op, b) for op, (a, b) in pairs))
            case ast.IfExp(test=condition, body=body, orelse=orelse):
                return terms[condition].apply("where", terms[body], terms[orelse])
        raise _SyntaxProblemError(
            "only numbers, names, arithmetic, comparisons and calls of known functions are "
            "allowed; write every product with *, and decimals with a point."
        )

    def _indicator(self, name: str, label: str, equal: bool) -> Term:
        symbol = self.symbols[int(name[1:])]
        if symbol.subscript is not None:
            raise _SyntaxProblemError(f"only a column can be compared with the text {label!r}.")
        indicator = self.graph.input(symbol._replace(level=label))
        return indicator if equal else 1 - indicator

    def _binary(self, left: ast.AST, op: ast.AST, right: ast.AST) -> Term:
        a, b = self.terms[left], self.terms[right]
        if isinstance(op, ast.BitAnd | ast.BitOr):
            if not (_is_condition(left) and _is_condition(right)):
                raise _SyntaxProblemError("& and | join bracketed comparisons: (x > 0) & (x < 1).")
            return both(a, b) if isinstance(op, ast.BitAnd) else either(a, b)
        if isinstance(op, ast.FloorDiv | ast.Mod):
            whole = (a / b).apply("floor")
            return a - b * whole if isinstance(op, ast.Mod) else whole
        return a.apply(_OPERATORS[type(op)], b)

    def _call(self, symbol: Symbol, arguments: list[Term]) -> Term:
        if symbol.subscript is None and (curve := CURVES.get(symbol.name)):
            if len(arguments) != len(curve.names):
                raise _SyntaxProblemError(
                    f"{symbol.name}({curve.arguments}) takes {len(curve.names)} arguments, not "
                    f"{len(arguments)}. To hold one, write a number in its place."
                )
            given = dict(zip(curve.names, arguments, strict=True))
            return self.graph.include(template(curve.formula), given)[0]
        if symbol.subscript is not None or symbol.name not in FUNCTIONS:
            hint = suggestion(symbol.name, [*FUNCTIONS, *CURVES])
            raise _SyntaxProblemError(
                f"unknown function {symbol.name!r}.{hint} A product needs a *. The "
                f"functions are {quoted(FUNCTIONS, 12)}; the command 'bayesboot curves' lists the "
                "curves."
            )
        count, build = FUNCTIONS[symbol.name]
        if len(arguments) != count:
            raise _SyntaxProblemError(
                f"{symbol.name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}."
            )
        return build(*arguments)
