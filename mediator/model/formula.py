"""Calibration formulas: arithmetic in `x`, turned into closures. Nothing is ever executed."""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

_Term = Callable[[float], float]

_MAX_LENGTH = 400
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # It works on floats, so that 9**9**9 overflows at once.
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., float]]] = {
    "abs": (1, abs),
    "exp": (1, math.exp),
    "floor": (1, lambda value: float(math.floor(value))),
    "ln": (1, math.log),
    "log10": (1, math.log10),
    "max": (2, max),
    "min": (2, min),
    "sqrt": (1, math.sqrt),
}


@dataclass(frozen=True)
class Formula:
    """A calibration formula from a profile, which turns a value as sent into the physical one."""

    text: str
    _term: _Term = field(compare=False, repr=False)

    @staticmethod
    def parse(text: str) -> "Formula":
        if len(text) > _MAX_LENGTH:
            raise ValueError(f"a formula has at most {_MAX_LENGTH} characters")
        source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
        try:
            if not source.isprintable():
                raise SyntaxError
            return Formula(text, _compile(ast.parse(source, mode="eval").body))
        except (SyntaxError, RecursionError, OverflowError):
            raise ValueError(f"{text!r} is not a formula, such as 0.01 * x - 39.7") from None

    def __call__(self, x: float) -> float:
        """Return NaN where the formula has no value."""
        try:
            return self._term(float(x))
        except (ArithmeticError, ValueError):
            return math.nan


def _compile(node: ast.expr) -> _Term:
    match node:
        case ast.Name("x"):
            return lambda x: x
        case ast.Constant(int(number) | float(number)):
            constant = float(number)
            return lambda _: constant
        case ast.UnaryOp(ast.UAdd(), operand):
            return _compile(operand)
        case ast.UnaryOp(ast.USub(), operand):
            negated = _compile(operand)
            return lambda x: -negated(x)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            apply, first, second = _OPERATORS[type(sign)], _compile(left), _compile(right)
            return lambda x: apply(first(x), second(x))
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            arity, function = _FUNCTIONS[name]
            if len(arguments) != arity:
                raise ValueError(f"{name} takes {arity} argument{'s' * (arity > 1)}")
            terms = [_compile(argument) for argument in arguments]
            return lambda x: function(*[term(x) for term in terms])
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed in a formula; use x, numbers, + - * / % ^ "
        f"and {', '.join(_FUNCTIONS)}"
    )
