"""Numbers written as arithmetic, such as "(sqrt(5)-1)/2"."""

import ast
import itertools
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from newtori.checks import spelt
from newtori.errors import InputError, excerpt

MAX_LENGTH = 2000
MAX_DEPTH = 100

CONSTANTS = {"pi": math.pi, "e": math.e, "tau": math.tau, "golden": (math.sqrt(5) - 1) / 2}
FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "cbrt", "exp", "log", "log2", "log10")},
    **{name + h: getattr(math, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{
        prefix + name: getattr(math, "a" + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "ln": math.log,
    "abs": math.fabs,
}

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_SIGNS = {sign: sign for sign in "+-*/()^"} | {"**": "^"}
# Faults in the shape of an expression, where n is a number and f a function. The group is the token to name.
_FAULTS = {
    r"(\?)": "{} is not one of the operators + - * / ^",
    r"(f)(?!\()": "{} needs parentheses, as in sqrt(0.5)",
    r"[n)]([nf(])": "an operator is missing before {}; write products as 2*pi",
    r"(?:^|[-+*/^(])([*/^)])": "a number is missing before {}",
    r"(?:^|[-+*/^(])()$": "a number is missing at the end",
}
_SYMBOLS = str.maketrans(
    {"π": " pi ", "τ": " tau ", "÷": "/", "²": "^2 ", "³": "^3 "}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅", "*")
)
_NUMBER = re.compile(r"(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?", re.ASCII)
_NAME = re.compile(r"([^\W\d][\w.]*)(?:\[([0-9]{1,9})\])?")
_TOKEN = re.compile(rf"(?a:{_NUMBER.pattern})|[^\W\d][\w.]*(?:\[[0-9]{{1,9}}\])?|\*\*|\S", re.IGNORECASE)
_MODULE = re.compile(r"^(?:math|np|numpy)\.", re.IGNORECASE)


def names_in(text: str) -> list[str]:
    """The words in an expression that are neither constants nor functions."""
    words = (found[1] for token in _tokens(text[:MAX_LENGTH]) if (found := _NAME.fullmatch(token)))
    return [word for word in words if word.lower() not in CONSTANTS | FUNCTIONS]


def _tokens(text: str) -> list[str]:
    return [_MODULE.sub("", token) or token for token in _TOKEN.findall(text.translate(_SYMBOLS))]


def evaluate(text: str, parameters: Mapping[str, Any] | None = None) -> float:
    """The finite value of an arithmetic expression. Powers bind as in Python: -2^2 is -4.

    It may name `parameters`, or entries of them as in w[0]. A constant comes before a parameter of its name.
    """
    try:
        return _value(_parse(text, parameters or {}))
    except ZeroDivisionError:
        reason = "it divides by zero"
    except OverflowError:
        reason = "it exceeds the largest floating-point number, 1.8e308"
    except (RecursionError, MemoryError):  # Python's parser has its own limits
        reason = "it is nested too deeply"
    except InputError as error:
        reason = str(error)
    except ValueError:
        reason = "a function or power in it has no finite real value"
    raise InputError(f"Cannot evaluate {excerpt(text)}: {reason}.")


def _parse(text: str, parameters: Mapping[str, Any]) -> ast.expr:
    """The tree of the expression. Python's parser sees only floats, signs and the names of FUNCTIONS."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters")
    if comma := re.search(r"(?<![\d.])(\d{1,20}),(\d{1,20})", text):
        raise InputError(f"{comma[0]} has a decimal comma; write {comma[1]}.{comma[2]}")
    tokens = _tokens(text)
    spellings = [_spelling(token, parameters) for token in tokens]
    shape = "".join(kind for kind, _ in spellings)
    for pattern, message in _FAULTS.items():
        if fault := re.search(pattern, shape):
            raise InputError(message.format(excerpt([*tokens, ""][fault.start(1)])))
    depths = list(itertools.accumulate((kind == "(") - (kind == ")") for kind in shape))
    if depths[-1] or min(depths) < 0:
        raise InputError("its parentheses do not match")
    if max(depths) > MAX_DEPTH or re.search(f"[-+]{{{MAX_DEPTH + 2}}}", shape):
        raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
    return ast.parse(" ".join(source for _, source in spellings), mode="eval").body


def _spelling(typed: str, parameters: Mapping[str, Any]) -> tuple[str, str]:
    """A token's letter in the shape, and its Python."""
    token = typed.lower()
    if token in _SIGNS:
        return _SIGNS[token], token.replace("^", "**")
    if token in FUNCTIONS:
        return "f", token
    if _NUMBER.fullmatch(token):
        number = float(token.replace("d", "e"))
    elif token in CONSTANTS:
        number = CONSTANTS[token]
    elif found := _NAME.fullmatch(typed):
        number = _parameter(parameters, spelt(found[1], parameters), found[2])
    else:
        return "?", ""
    source = repr(_finite(number))
    return "n", f"({source})" if source[0] == "-" else source


def _parameter(parameters: Mapping[str, Any], name: str, index: str | None) -> float:
    if name not in parameters:
        known = ", ".join([*CONSTANTS, *parameters])
        raise InputError(f"{excerpt(name)} is unknown. Use {known} or a function such as sqrt")
    try:
        return float(parameters[name] if index is None else parameters[name][int(index)])
    except (TypeError, IndexError):
        raise InputError(f"name one number of the parameter {name}") from None


def _value(tree: ast.expr) -> float:
    """In floating point, so that no operation can take long, and from the leaves up, since a long sum is deep."""
    values: dict[ast.AST, float] = {}
    for node in reversed(list(ast.walk(tree))):
        match node:
            case ast.Constant(value=float(number)):
                values[node] = number
            case ast.UnaryOp(op=sign, operand=operand):
                values[node] = _OPERATORS[type(sign)](values[operand])
            case ast.BinOp(left=left, op=sign, right=right):
                values[node] = _finite(_OPERATORS[type(sign)](values[left], values[right]))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                values[node] = FUNCTIONS[name](values[argument])
    return values[tree]


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError
    return value
