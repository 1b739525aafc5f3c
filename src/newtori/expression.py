"""Numbers written as arithmetic, such as "(sqrt(5)-1)/2"."""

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

_SUMS = {"+": operator.add, "-": operator.sub}
_PRODUCTS = {"*": operator.mul, "/": operator.truediv}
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
        return _Parser(text, parameters or {}).value()
    except ZeroDivisionError:
        reason = "it divides by zero"
    except OverflowError:
        reason = "it exceeds the largest floating-point number, 1.8e308"
    except InputError as error:
        reason = str(error)
    except ValueError:
        reason = "a function or power in it has no finite real value"
    raise InputError(f"Cannot evaluate {excerpt(text)}: {reason}.")


class _Parser:
    """Recursive descent in floating point, so that no operation can take long."""

    def __init__(self, text: str, parameters: Mapping[str, Any]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH} characters")
        if comma := re.search(r"(?<![\d.])(\d{1,20}),(\d{1,20})", text):
            raise InputError(f"{comma[0]} has a decimal comma; write {comma[1]}.{comma[2]}")
        self.parameters = parameters
        self.stack = ["", *reversed(_tokens(text))]  # The empty token marks the end.

    def value(self) -> float:
        result = self.sum(0)
        self.expect("")
        return result

    def sum(self, depth: int) -> float:
        result = self.product(depth)
        while self.stack[-1] in _SUMS:
            result = _finite(_SUMS[self.stack.pop()](result, self.product(depth)))
        return result

    def product(self, depth: int) -> float:
        result = self.power(depth)
        while self.stack[-1] in _PRODUCTS:
            result = _finite(_PRODUCTS[self.stack.pop()](result, self.power(depth)))
        return result

    def power(self, depth: int) -> float:
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep")
        if self.stack[-1] in _SUMS:
            return (-1 if self.stack.pop() == "-" else 1) * self.power(depth + 1)
        base = self.atom(depth)
        if self.stack[-1] not in ("^", "**"):
            return base
        self.stack.pop()
        return math.pow(base, self.power(depth + 1))

    def atom(self, depth: int) -> float:
        typed = self.stack.pop()
        token = typed.lower()
        if _NUMBER.fullmatch(token):
            return _finite(float(token.replace("d", "e")))
        if token in CONSTANTS:
            return CONSTANTS[token]
        if token in FUNCTIONS:
            if self.stack[-1] != "(":
                raise InputError(f"{token} needs parentheses, as in {token}(0.5)")
            return FUNCTIONS[token](self.atom(depth))
        if token == "(":
            result = self.sum(depth + 1)
            self.expect(")")
            return result
        if found := _NAME.fullmatch(typed):
            return self.parameter(spelt(found[1], self.parameters), found[2])
        raise InputError(f"a number is missing {f'before {excerpt(token)}' if token else 'at the end'}")

    def parameter(self, name: str, index: str | None) -> float:
        if name not in self.parameters:
            known = ", ".join([*CONSTANTS, *self.parameters])
            raise InputError(f"{excerpt(name)} is unknown. Use {known} or a function such as sqrt")
        try:
            return float(self.parameters[name] if index is None else self.parameters[name][int(index)])
        except (TypeError, IndexError):
            raise InputError(f"name one number of the parameter {name}") from None

    def expect(self, wanted: str) -> None:
        token = self.stack.pop()
        if token == wanted:
            return
        if token in ("", ")"):
            raise InputError("its parentheses do not match")
        if token[0].isalnum() or token == "(":
            raise InputError(f"an operator is missing before {excerpt(token)}; write products as 2*pi")
        raise InputError(f"{excerpt(token)} is not one of the operators + - * / ^")


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise OverflowError
    return value
