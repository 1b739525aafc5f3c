"""Calling a user's function, and making sense of what it returns."""

from __future__ import annotations

import contextlib
import inspect
import re
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from newtori import interruption, threads
from newtori.checks import numeric_parameters, spelt
from newtori.errors import InputError, ModelError, unknown_name
from newtori.log import log
from newtori.models import noise

Arguments = dict[str, Any]  # t, x and theta, as far as the function takes them, in its order

DRIFTS = "(drifts)"  # their key among the parameters. No function of the user's gets it

_DOMAIN = re.compile(r"math domain error|expected (a|an|argument) .*\b(input|number|value)\b")
_SINGLES = 8  # points of a batch that are evaluated on their own as well
_SAME = 1e-9  # relative to a row's largest value. A sum in another order differs by less
_ABOVE_NOISE = 1e3  # times the measured rounding error of a row


@dataclass(frozen=True)
class Function:
    """A function of the `leading` arguments and of parameters, whose value at one point has `shape`."""

    call: Callable
    leading: tuple[str, ...]
    shape: tuple[int, ...]
    pointwise: bool = False
    single_time: bool = False  # whether it takes many points, but only one t
    is_trusted: bool = False  # whether it is a built-in's, which leaves x alone and returns the right shape
    less: Callable | None = None  # a term that is taken from its values, of the arguments and the parameters
    then: Callable | None = None  # a linear map of its rows, which takes its values and the parameters

    @property
    def name(self) -> str:
        return getattr(self.call, "__name__", repr(self.call))

    @cached_property
    def signature(self) -> tuple[dict[str, Any], bool]:
        """The default of each parameter that it takes by name, and whether it takes any others."""
        if not callable(self.call):
            raise InputError(f"{self.name:.60} is not a function")
        if isinstance(self.call, np.ufunc):
            return {}, False
        signature = inspect.signature(self.call)
        try:
            bound = signature.bind_partial(*self.leading).arguments
        except TypeError:
            raise InputError(self.usage()) from None
        rest = [p for p in signature.parameters.values() if p.name not in bound]
        named = {p.name: p.default for p in rest if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}
        return named, any(p.kind is p.VAR_KEYWORD for p in rest)

    def usage(self) -> str:
        return f"write {self.name} as {self.name}({', '.join(self.leading)}, parameters...)"

    def __call__(self, arguments: Arguments, parameters: Mapping[str, Any], is_spare: bool = False) -> np.ndarray:
        """The values (*shape, n). They are complex if the points are. If x `is_spare`, it may be overwritten."""
        term = self.less(arguments, parameters) if self.less else 0.0
        with threads.for_user:
            values = self._values(arguments, parameters, is_spare)
        values = values - term if np.ndim(term) else values
        return self.then(values, parameters) if self.then else values

    def _values(self, arguments: Arguments, parameters: Mapping[str, Any], is_spare: bool = False) -> np.ndarray:
        x, keywords = arguments["x"], self.keywords(parameters)
        if self.is_trusted and x.size:
            return np.asarray(self._run([arguments[name] for name in self.leading], keywords), x.dtype)
        result = np.empty((*self.shape, x.shape[1]), x.dtype)
        if x.shape[1] == 0:
            return result
        if self.single_time and not self.pointwise and np.ndim(arguments["t"]):
            times, groups = np.unique(arguments["t"], return_inverse=True)
            members = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
            for t, at in zip(times.tolist(), members, strict=True):
                result[..., at] = self._values({**some(arguments, at), "t": t}, parameters)
            return result
        # The function gets its own x, which it may overwrite.
        given = [
            arguments[name].copy() if name in ("x", "v") and not is_spare else arguments[name] for name in self.leading
        ]
        if self.pointwise:
            for j in range(x.shape[1]):
                one = [a[..., j][()] if np.ndim(a) else a for a in given]
                value = self._run(one, keywords)
                is_whole = isinstance(value, np.ndarray) and value.shape == self.shape
                if not (is_whole and _fill(result[..., j : j + 1], value[..., None])):
                    self._store(value, result[..., j : j + 1])
        else:
            self._store(self._run(given, keywords), result)
        return result

    def velocity(
        self, start: np.ndarray, parameters: Mapping[str, Any], rates: np.ndarray, phases: Any, is_frozen: bool = False
    ) -> Callable[[float, np.ndarray], Any]:
        """A field for one point (d,) of a long orbit, with theta = phases + rates · t unless `phases` is None.

        NumPy is several times faster on numbers than on arrays of one, so it gets numbers if it takes them.
        """
        keywords = self.keywords(parameters)

        def on_arrays(t: float, y: np.ndarray) -> np.ndarray:
            theta = None if phases is None else (phases + rates * t)[:, None]
            return self({"t": 0.0 if is_frozen else t, "x": y[:, None], "theta": theta}, parameters)[:, 0]

        def on_numbers(t: float, y: np.ndarray) -> Any:
            return self._run([t, y.copy()] if phases is None else [t, y.copy(), phases + rates * t], keywords)

        with contextlib.suppress(InputError, TypeError, ValueError), np.errstate(all="ignore"):
            trials = (0.0, start), (0.37, start * (1 + 1e-3 * np.sin(np.arange(1.0, len(start) + 1))) + 1e-9)
            pairs = [(np.array(on_numbers(*at)).astype(float, casting="same_kind"), on_arrays(*at)) for at in trials]
            if all(a.shape == b.shape and np.allclose(a, b, 1e-10, 1e-14 * abs(b).max()) for a, b in pairs):
                return on_numbers
        return on_arrays

    def traced(self, arguments: Arguments, parameters: Mapping[str, Any]) -> Any:
        """Calls it on one point of symbols, for the compiler, and lets any exception pass."""
        if np.any(parameters.get(DRIFTS, 0)):
            raise TypeError("its frame drifts")
        given = [arguments[name] for name in self.leading]
        return self.call(*(a[:, 0] if self.pointwise and np.ndim(a) else a for a in given), **self.keywords(parameters))

    def called(self, given: list[Any], parameters: Mapping[str, Any]) -> Any:
        """Its value as it comes, for these leading arguments."""
        return self._run(given, self.keywords(parameters))

    def of_parameters(self, parameters: Mapping[str, Any]) -> Any:
        """Calls a function that takes only parameters."""
        return self.called([], parameters)

    def keywords(self, parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        named, takes_all = self.signature
        return {
            name: parameters[name]
            for name in (parameters if takes_all else named)
            if name in parameters and name != DRIFTS
        }

    def checked(self, arguments: Arguments, parameters: Mapping[str, Any]) -> Function:
        """The function after a trial on several points, set to take one point or one time at once if it must."""
        ways = [self]
        ways += [replace(self, single_time=True)] if np.ndim(arguments.get("t", 0)) and not self.single_time else []
        ways += [] if self.pointwise else [replace(self, pointwise=True)]
        failures = []
        for way in ways:
            try:
                if not way.mixes(arguments, parameters, finite=True):
                    return way.one_at_a_time() if way.pointwise and not self.pointwise else way
            except InputError as error:
                failures.append(error)
        raise next((error for error in failures if isinstance(error, NotFinite)), failures[0])

    def one_at_a_time(self) -> Function:
        log.warning("%s takes one point at a time; it runs far faster written for x of shape (d, n)", self.name)
        return replace(self, pointwise=True)

    def mixes(self, arguments: Arguments, parameters: Mapping[str, Any], finite: bool = False) -> bool:
        """Whether points get other values in this batch than alone, as from a sum or a norm over all of x."""
        n = arguments["x"].shape[1]
        with np.errstate(all="ignore"):
            values = self(arguments, parameters)
            if finite:
                self._finite(values, arguments)
            if self.pointwise or not n:
                return False
            chosen = np.unique(np.linspace(0, n - 1, _SINGLES).astype(int))
            singles = [some(arguments, slice(j, j + 1)) for j in chosen]
            singles = [one | {"t": float(one["t"][0])} if np.ndim(one.get("t", 0)) else one for one in singles]
            alone = np.concatenate([self(one, parameters) for one in singles], axis=-1)
            excess = abs(values[..., chosen] - alone) - _SAME * abs(alone).max(axis=-1, keepdims=True)
            if not (excess > 0).any():
                return False
            # A row may be all rounding error, which a batch rounds differently.
            few = some(arguments, chosen)
            nearby = noise.either_side(few["x"], abs(few["x"]).max(axis=1)).T[..., None]
            beside = np.concatenate(
                [self(one | {"x": x}, parameters) for one, x in zip(singles * 2, nearby, strict=True)], axis=-1
            )
            errors = noise.of_rows(alone.reshape(-1, len(chosen)), beside.reshape(-1, 2 * len(chosen)))
            return bool((excess.reshape(-1, len(chosen)) > _ABOVE_NOISE * errors[:, None]).any())

    def _finite(self, values: np.ndarray, arguments: Arguments) -> None:
        bad = ~np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)
        if bad.any():
            where = np.array2string(arguments["x"][:, bad.argmax()], precision=6, threshold=12)
            raise NotFinite(f"{self.name} returns NaN or infinity at x = {where}, a point of the guess")

    def _run(self, given: list[Any], keywords: Mapping[str, Any]) -> Any:
        interruption.check()
        try:
            return self.call(*given, **keywords)
        except (Exception, SystemExit) as error:
            # Where NumPy gives infinity or NaN, math raises. A step that went too far is no fault of the model.
            if self.pointwise and _is_from_math(error):
                return np.full(self.shape, np.nan)
            raise model_error(f"{self.name} raised an exception", error) from error

    def _store(self, value: Any, result: np.ndarray) -> None:
        if not _fill(result, value):
            found = f"{len(value)} rows" if isinstance(value, list | tuple) else f"shape {np.shape(value)}"
            found = "None" if value is None else found
            found += " of complex numbers" if isinstance(value, np.ndarray) and value.dtype.kind == "c" else ""
            found += " in single precision" if "float32" in repr(value) else ""
            wanted = ", ".join([*map(str, self.shape), "n"])
            raise InputError(
                f"{self.name} returned {found}, but for n = {result.shape[-1]} points it must return real numbers "
                f"of shape ({wanted}), in double precision"
            )


class NotFinite(InputError):
    """The function has no finite value at a point on which it was tried."""


def some(arguments: Arguments, at: Any) -> Arguments:
    """The arguments for some of the points."""
    return {name: a[..., at] if np.ndim(a) else a for name, a in arguments.items()}


def _is_from_math(error: BaseException) -> bool:
    """Whether the math module has refused an argument. Python 3.14 words that differently for each function."""
    return isinstance(error, OverflowError) or (isinstance(error, ValueError) and bool(_DOMAIN.match(str(error))))


def _fill(target: np.ndarray, value: Any) -> bool:
    """Copies nested rows into `target`, where a number stands for a constant row. False if they do not fit."""
    if target.ndim == 1 or (isinstance(value, np.ndarray) and value.shape == target.shape):
        if isinstance(value, list | tuple):
            return False
        array = np.asarray(value)
        if array.dtype in (np.float16, np.float32):
            return False
        if array.dtype.kind not in "biuf" + target.dtype.kind or array.shape not in ((), target.shape):
            return False
        target[...] = array
        return True
    rows = isinstance(value, list | tuple) or np.ndim(value) > 0
    if len(target) == 1 and not (rows and len(value) == 1):
        return _fill(target[0], value)
    return rows and len(value) == len(target) and all(map(_fill, target, value))


def model_error(what: str, error: BaseException) -> ModelError:
    """An error with the traceback from the caller's callee down, which is the user's code."""
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    return ModelError(f"{what}:\n{''.join(traceback.format_exception(type(error), error, frames)).rstrip()}")


def match_parameters(
    functions: Iterable[Function | None], given: Mapping[str, Any], also: Iterable[str] = ()
) -> dict[str, Any]:
    """The parameters, with the functions' numeric defaults added. Refuses missing ones, and those that neither the
    functions nor `also` name."""
    present = [function for function in functions if function]
    known = [name for function in present for name in function.signature[0]]
    known += [spelt(name, given) for name in also]
    for name in given:
        if name not in known and not any(function.signature[1] for function in present):
            early = [m for m in present if name in inspect.signature(m.call).parameters]
            raise InputError(early[0].usage()) if early else unknown_name("parameter", name, known)
    result = numeric_parameters(given)
    for function in present:
        for name, default in function.signature[0].items():
            if name not in result and default is inspect.Parameter.empty:
                raise InputError(f"{function.name} needs parameters.{name}; or else {function.usage()}")
            if name not in result and isinstance(default, float):
                result[name] = default
    return result
