"""A rule: a condition on knobs and the context, such as `workers * batch <= 4096`.

It is written like Python, but only parsed: each piece of syntax that is allowed becomes a NumPy function.
"""

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError

Term = Callable[[Mapping[str, Any]], Any]  # from arrays by name, which broadcast

_LONGEST = 1000
_WORDS = {"true": True, "false": False, "null": None}
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]+)`""")
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERS: dict[type, Any] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_FUNCTIONS: dict[str, Any] = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "log2": np.log2}
_FUNCTIONS |= {"min": np.minimum, "max": np.maximum}
_SYNTAX = f"numbers, text, names, arithmetic, comparisons, in, and, or, not, and {', '.join(_FUNCTIONS)}"


def as_operand(value: Any) -> np.ndarray:
    if isinstance(value, int | float):
        return np.array(value, np.float64)
    (boxed := np.empty((), object))[()] = value
    return boxed


_number_of = np.frompyfunc(lambda value: value if isinstance(value, int | float) else np.nan, 1, 1)
_are_equal = np.frompyfunc(operator.eq, 2, 1)


def _numbers(values: Any) -> Any:
    """NaN for what is no number, so that it is neither above nor below any."""
    return np.asarray(_number_of(values) if values.dtype == object else values, np.float64)


def _equal(first: Any, second: Any) -> Any:
    return np.asarray(_are_equal(first, second), bool) if object in (first.dtype, second.dtype) else first == second


class Rule:
    def __init__(self, text: Any) -> None:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise InputError(f"A rule should be text of at most {_LONGEST:,} characters, not {text!r:.60}.")
        self.text = text
        self.names: dict[str, None] = {}
        self.compared: list[tuple[str, Any]] = []  # each name and a value that it is tested to equal
        self._quoted: dict[str, str] = {}
        try:
            tree = ast.parse(_QUOTED.sub(self._unquoted, text).strip(), mode="eval").body
            if isinstance(tree, ast.BinOp | ast.Call | ast.Constant):
                raise self.refusal("should be a condition, such as a comparison with <=.")
            # Each condition that it joins with `and`, and the names in that.
            self.conditions = [(self._compiled(own), {*map(self._name, ast.walk(own))}) for own in _conditions(tree)]
        except (SyntaxError, RecursionError, MemoryError, OverflowError, ValueError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            raise self.refusal(f"cannot be read: {getattr(error, 'msg', error)}. It may hold {_SYNTAX}.") from None

    def refusal(self, problem: str) -> InputError:
        return InputError(f"The rule {self.text!r} {problem}")

    def _unquoted(self, found: re.Match[str]) -> str:
        """A name in backticks may hold any character."""
        if found[1]:
            return found[1]
        self._quoted[stand_in := f"_quoted_{len(self._quoted)}"] = found[2]
        return stand_in

    def _name(self, node: ast.AST) -> str | None:
        """`request.size` and `x[0]` are parts of a context."""
        match node:
            case ast.Name(name) if name not in _WORDS:
                return self._quoted.get(name, name)
            case ast.Attribute(inner, part) | ast.Subscript(inner, ast.Constant(part)) if parent := self._name(inner):
                return f"{parent}.{part!s}"
        return None

    def _compiled(self, node: ast.AST) -> Term:
        if named := self._name(node):
            self.names[named] = None
            return operator.itemgetter(named)
        match node:
            case ast.Constant() | ast.Name() | ast.Tuple() | ast.List():
                constant = as_operand(_constant(node))
                return lambda _: constant
            case ast.BoolOp(word, parts):
                join, terms = np.logical_and if isinstance(word, ast.And) else np.logical_or, self._all(parts)
                return lambda values: functools.reduce(join, (term(values).astype(bool) for term in terms))
            case ast.UnaryOp(ast.Not(), part):
                term = self._compiled(part)
                return lambda values: ~term(values).astype(bool)
            case ast.UnaryOp(sign, part) if type(sign) in _ARITHMETIC:
                return self._applied(_ARITHMETIC[type(sign)], [part])
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return self._applied(_ARITHMETIC[type(sign)], [left, right])
            case ast.Call(ast.Name(name), [*parts], []) if name in _FUNCTIONS:
                if min(len(parts), 2) == (function := _FUNCTIONS[name]).nin:
                    return self._applied(function, parts)
            case ast.Compare(left, signs, others):
                terms = [*map(self._comparison, [left, *others], signs, others)]
                return lambda values: functools.reduce(np.logical_and, (term(values) for term in terms))
        raise self.refusal(f"has `{ast.unparse(node)}`, and may hold only {_SYNTAX}.")

    def _all(self, nodes: list[ast.expr]) -> list[Term]:
        return [*map(self._compiled, nodes)]

    def _applied(self, function: Any, nodes: list[ast.expr]) -> Term:
        terms = self._all(nodes)
        if function.nin == 1:
            return lambda values: function(_numbers(terms[0](values)))
        return lambda values: functools.reduce(function, (_numbers(term(values)) for term in terms))

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Term:
        if type(sign) in _ORDERS:
            return self._applied(_ORDERS[type(sign)], [left, right])
        others = [right]
        if isinstance(sign, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set):
                raise self.refusal("should have a list of values after `in`.")
            others = right.elts
        for first, second in (pair for other in others for pair in ((left, other), (other, left))):
            if (name := self._name(first)) and isinstance(second, ast.Constant):
                self.compared.append((name, second.value))
        (term, *terms), is_negated = self._all([left, *others]), isinstance(sign, ast.NotEq | ast.NotIn | ast.IsNot)
        return lambda values: (
            functools.reduce(np.logical_or, (_equal(term(values), other(values)) for other in terms), np.False_)
            ^ is_negated
        )


def _conditions(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BoolOp(ast.And(), parts):
            return [own for part in parts for own in _conditions(part)]
        case ast.Compare(left, signs, others):
            pairs = zip([left, *others], signs, others, strict=False)
            return [ast.Compare(first, [sign], [second]) for first, sign, second in pairs]
    return [node]


def _constant(node: ast.AST) -> Any:
    return _WORDS[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)  # type: ignore[arg-type]
