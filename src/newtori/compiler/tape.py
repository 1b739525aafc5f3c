"""A function as a list of arithmetic operations, recorded by calling it on NumPy arrays of symbols.

A function that branches on its arguments, or stores them in an array of floats, raises instead.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

LONGEST = 6000  # operations. Compiling more would take longer than it saves

# The derivative of y = f(x), by the name that NumPy calls on an object.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: y / (3 * x),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: x.cos(),
    "cos": lambda x, y: -x.sin(),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: x.cosh(),
    "cosh": lambda x, y: x.sinh(),
    "tanh": lambda x, y: 1 - y * y,
    "arcsin": lambda x, y: 1 / (1 - x * x).sqrt(),
    "arccos": lambda x, y: -1 / (1 - x * x).sqrt(),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "fabs": lambda x, y: x.tape.record("copysign", 1.0, x),
}
# The same for each argument of y = f(a, b).
_PARTIALS: dict[str, tuple[Callable[[Any, Any, Any], Any], ...]] = {
    "add": (lambda a, b, y: 1, lambda a, b, y: 1),
    "sub": (lambda a, b, y: 1, lambda a, b, y: -1),
    "mul": (lambda a, b, y: b, lambda a, b, y: a),
    "div": (lambda a, b, y: 1 / b, lambda a, b, y: -(y * (1 / b))),
    "pow": (lambda a, b, y: b * a.tape.record("pow", a, b - 1), lambda a, b, y: y * a.log()),
    "arctan2": (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
}

# Operations whose values or slopes can be infinite where the field itself is smooth, as in a sigmoid or in |v| v.
_UNBOUNDED = frozenset({"sqrt", "cbrt", "pow", "exp", "expm1", "sinh", "cosh", "arcsin", "arccos", "arctan2", "log"})


class Tape:
    """Each operation is its name and the places of its operands. The `constants` are kept apart, so that one program
    serves all values of the parameters."""

    def __init__(self) -> None:
        self.operations: list[tuple[Any, ...]] = []
        self.constants: list[float] = []
        self._known: dict[tuple[Any, ...], Symbol] = {}

    def inputs(self, name: str, count: int) -> list[Symbol]:
        return [self._symbol((name, index)) for index in range(count)]

    def operand(self, value: Any) -> Symbol:
        if isinstance(value, Symbol):
            return value
        if (key := ("value", float(value))) not in self._known:
            self._known[key] = self._symbol(("constant", len(self.constants)))
            self.constants.append(key[1])
        return self._known[key]

    def record(self, name: str, *operands: Any) -> Symbol:
        places = [self.operand(each).place for each in operands]
        return self._symbol((name, *(sorted(places) if name in ("add", "mul") else places)))

    def gradients(self, outputs: Sequence[Symbol], inputs: Sequence[Symbol]) -> list[dict[int, Any]]:
        """For each output, its nonzero derivatives, keyed by the index of the input. Forward mode, on the same tape.

        Where a factor of the chain rule may be infinite, the product is a "chain", for which 0 × ∞ is 0.
        """
        slopes: dict[int, dict[int, Any]] = {each.place: {index: 1} for index, each in enumerate(inputs)}
        unbounded = set[int]()
        for place, (name, *places) in enumerate(self.operations[:]):
            rules: tuple[Callable[..., Any], ...] = (_SLOPES[name],) if name in _SLOPES else _PARTIALS.get(name, ())
            if rules and (name in _UNBOUNDED or unbounded.intersection(places)):
                unbounded.add(place)
            for rule, source in zip(rules, places, strict=False):
                if source in slopes:
                    factor, total = rule(*(Symbol(self, i) for i in (*places, place))), slopes.setdefault(place, {})
                    for index, slope in slopes[source].items():
                        is_plain = place not in unbounded or not (
                            isinstance(factor, Symbol) and isinstance(slope, Symbol)
                        )
                        term = factor * slope if is_plain else self.record("chain", factor, slope)
                        total[index] = total.get(index, 0) + term
        return [slopes.get(each.place, {}) for each in outputs]

    def _symbol(self, operation: tuple[Any, ...]) -> Symbol:
        if operation not in self._known:
            if len(self.operations) >= LONGEST:
                raise OverflowError("the tape is full")
            self._known[operation] = Symbol(self, len(self.operations))
            self.operations.append(operation)
        return self._known[operation]


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Symbol) and value == number


def _arithmetic(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Makes an operator that declines an array as its other operand, so that NumPy applies it entry by entry."""
    return lambda self, other: method(self, other) if isinstance(other, Symbol | numbers.Real) else NotImplemented


class Symbol:
    """The result of one operation on a tape."""

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape, self.place = tape, place

    __add__ = __radd__ = _arithmetic(lambda a, b: a._less_one() if _is(b, -1) else a._combined("add", b))
    __sub__ = _arithmetic(lambda a, b: a._less_one() if _is(b, 1) else a._combined("sub", b))
    __rsub__ = _arithmetic(lambda a, b: -a._less_one() if _is(b, 1) else a.tape.record("sub", b, a))
    __truediv__ = _arithmetic(lambda a, b: a.tape.record("div", a, b) if isinstance(b, Symbol) else a * (1 / b))
    __rtruediv__ = _arithmetic(lambda a, b: a.tape.record("div", b, a))
    __rpow__ = _arithmetic(lambda a, b: a.tape.record("pow", b, a))

    @_arithmetic
    def __mul__(self, other: Any) -> Any:
        if _is(other, 0) or _is(other, 1):
            return self if other else self.tape.operand(0.0)
        return self.tape.record("mul", self, other)

    __rmul__ = __mul__

    @_arithmetic
    def __pow__(self, power: Any) -> Any:
        if isinstance(power, Symbol) or (2 * power) % 1 or abs(power) > 64:
            return self.tape.record("pow", self, power)
        if power < 0:
            return 1 / self**-power
        if power < 2:
            return (self if power >= 1 else self.tape.operand(1.0)) * (self.sqrt() if power % 1 else 1)
        return (self * self) ** (power // 2) * (self ** (power % 2) if power % 2 else 1)

    def __neg__(self) -> Symbol:
        return self * -1

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return self.fabs()

    def __eq__(self, other: object) -> bool:
        raise TypeError("a symbol has no value to compare")

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no value to branch on")

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        if name not in _SLOPES and name != "arctan2":
            raise AttributeError(name)
        return lambda *other: self.tape.record(name, self, *other)

    def _combined(self, name: str, other: Any) -> Symbol:
        return self if _is(other, 0) else self.tape.record(name, self, other)

    def _less_one(self) -> Symbol:
        """self − 1, by expm1 if self is an exponential: a rate law x / (exp(x) − 1) would lose its digits near 0."""
        name, *places = self.tape.operations[self.place]
        return Symbol(self.tape, places[0]).expm1() if name == "exp" else self.tape.record("sub", self, 1)

    def hypot(self, other: Any) -> Symbol:
        return (self * self + other * other).sqrt()

    def conjugate(self) -> Symbol:
        return self
