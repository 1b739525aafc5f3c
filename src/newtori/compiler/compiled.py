"""A field that was traced into machine code, and its integration. It gives what the NumPy steps give, to rounding."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from newtori import interruption
from newtori.compiler import kernels
from newtori.compiler.jit import LANES
from newtori.compiler.tape import Symbol, Tape
from newtori.integrators.runge_kutta import ends_of, tableau

_BETWEEN_CHECKS = 2**18  # steps of one block, times its rows, between two looks for a signal
_RECORD = 2**12  # steps that are recorded in one call
_FEWEST_STEPS = 48  # the same for many orbits. A first step that is far too long takes a dozen to shrink


@cache
def _table() -> np.ndarray:
    rule = tableau()
    return _in_all_lanes(np.vstack([rule.A, rule.B, rule.C, rule.E5[:-1], rule.E3[:-1]]))


def _in_all_lanes(values: Any) -> np.ndarray:
    return np.repeat(np.asarray(values, float), LANES)


class Compiled:
    """Points are (size, n), their forced angles `theta` (m, n), and a time is one number or one for each point."""

    def __init__(self, tape: Tape, outputs: list[Symbol], angles: int, *, is_adaptive: bool = True) -> None:
        self._tape, self._outputs, self._angles, self.size = tape, outputs, angles, len(outputs)
        places = tuple(each.place for each in outputs)
        self._kernels = kernels.kernels(tuple(tape.operations), places, angles, is_adaptive=is_adaptive)
        self._constants = _in_all_lanes([*tape.constants, 0.0])

    @classmethod
    def of(cls, field: Callable[..., Any], dimension: int, angles: int) -> Compiled:
        """`field(t, x, theta)` is called on one point. Raises whatever it does, if it cannot be traced."""
        tape = Tape()
        x, theta = (
            np.array(tape.inputs(name, n), object).reshape(n, 1) for name, n in (("x", dimension), ("theta", angles))
        )
        rows = field(tape.inputs("t", 1)[0], x, theta)
        rows = [rows] if dimension == 1 and not isinstance(rows, list | tuple) else rows
        outputs = [tape.operand(np.array(row, object).item()) for row in rows]
        if len(outputs) != dimension:
            raise ValueError("the field has other rows than the state")
        return cls(tape, outputs, angles)

    @cached_property
    def variational(self) -> Compiled | None:
        """The field of x (d,) followed by a flattened matrix V (d, d) with V' = J V. None if its tape is too long."""
        tape, d = self._tape, self.size
        try:
            inputs = tape.inputs("x", d * (d + 1))
            outputs = list(self._outputs)
            for slopes in tape.gradients(self._outputs, inputs[:d]):
                outputs += [tape.operand(sum(a * inputs[d + j * d + k] for j, a in slopes.items())) for k in range(d)]
        except OverflowError:
            return None
        return Compiled(tape, outputs, self._angles, is_adaptive=False)

    def rates(self, t: Any, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        blocks = self._packed(x, theta, t, 0.0, 0.0)
        result = np.empty((len(blocks), self.size, LANES))
        self._kernels.rates(blocks.ctypes.data, self._constants.ctypes.data, result.ctypes.data, len(blocks))
        return self._unpacked(result, x.shape[1])

    def integrate(self, x: np.ndarray, theta: np.ndarray, time: Any, steps: int | np.ndarray) -> np.ndarray:
        """The points after `time`, from t = 0, by the fixed steps of `runge_kutta.integrate`."""
        blocks, ends = self._packed(x, theta, 0.0, 0.0, time), _in_all_lanes(ends_of(steps))
        count = len(ends) // LANES - 1
        height = _BETWEEN_CHECKS // (max(count, 1) * self.size) + 1
        for part in (blocks[start : start + height] for start in range(0, len(blocks), height)):
            interruption.check()
            self._kernels.fixed(*self._addresses(part, ends), len(part), count)
        return self._unpacked(blocks, x.shape[1])

    def sampled(
        self,
        x: np.ndarray,
        theta: np.ndarray,
        since: Any,
        times: np.ndarray,
        bounds: np.ndarray,
        most: int,
        longest: float = np.inf,
    ) -> np.ndarray:
        """See `CompiledField.sampled`. A time may be one number, or one for each point. No step is over `longest`."""
        blocks = self._packed(x, theta, since, 1e-4 * abs(times[0] - since) + 1e-10 * abs(since) + 1e-100, since)
        spare, limits = np.empty((self.size + 1, LANES)), _in_all_lanes([*bounds, longest])
        result = np.empty((len(times), *blocks.shape))
        addresses = self._addresses(blocks, limits, spare)
        steps = max(_BETWEEN_CHECKS // (self.size * max(len(blocks), 1)), 16)
        for kept, time in zip(result, times, strict=True):
            blocks[:, -1] = np.pad(time, (0, -len(time) % LANES), "edge").reshape(-1, LANES) if np.ndim(time) else time
            for _ in range(-(-most // steps)):
                interruption.check()
                self._kernels.adaptive(*addresses, len(blocks), steps, 0)
                if not (is_late := abs(blocks[:, -1] - blocks[:, -3]) > 0).any():
                    break
            else:
                blocks.swapaxes(1, 2)[is_late] = np.nan
            kept[...] = blocks
        return result[:, :, : self.size].swapaxes(1, 2).reshape(len(times), self.size, -1)[..., : x.shape[1]]

    def visited(self, x: np.ndarray, theta: np.ndarray, span: float, bounds: np.ndarray, most: int) -> list[np.ndarray]:
        """See `CompiledField.visited`. An orbit stops short of `span` after about `most` steps."""
        result, limits, length = list[np.ndarray](), _in_all_lanes([*bounds, np.inf]), min(most, _RECORD)
        for block in self._packed(x, theta, 0.0, 1e-6 * min(abs(span), 1), span):
            parts = [np.vstack([block[: self.size], 0 * block[:1]])[None]]
            while (abs(span - block[-3]) > 0).any() and (len(parts) - 1) * length < most:
                interruption.check()
                record = np.full((length, self.size + 1, LANES), np.inf)
                self._kernels.adaptive(*self._addresses(block, limits, record), 1, length, self.size + 1)
                parts.append(record[record[:, -1, 0] != np.inf])
            lanes = np.concatenate(parts).T[: x.shape[1] - len(result)]
            result += [rows[:, np.append(True, rows[-1, 1:] != rows[-1, :-1])] for rows in lanes]
        return result

    def stepped(
        self, x: np.ndarray, theta: np.ndarray, clock: tuple[Any, Any, Any], bounds: np.ndarray, longest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times (k, n) and points (k, d, n) after each of the next steps of all orbits, side by side.

        The `clock` is the time, the first step and the time at which to stop. A step that is rejected, or that comes
        after that, repeats the last point. An orbit that fails is NaN.
        """
        interruption.check()
        blocks, limits = self._packed(x, theta, *clock), _in_all_lanes([*bounds, longest])
        count = min(max(_BETWEEN_CHECKS // (4 * x.size), _FEWEST_STEPS), _RECORD // 8)
        record = np.empty((len(blocks), count, self.size + 1, LANES))
        record[:, :, -1] = np.inf
        self._kernels.adaptive(*self._addresses(blocks, limits, record), len(blocks), count, self.size + 1)
        block, step = np.nonzero(record[:, :, -1, 0] == np.inf)
        record[block, step] = blocks[:, [*range(self.size), -3]][block]
        rows = record.transpose(1, 2, 0, 3).reshape(count, self.size + 1, -1)[..., : x.shape[1]]
        return rows[:, -1], rows[:, :-1]

    def _addresses(self, blocks: np.ndarray, *others: np.ndarray) -> list[int]:
        return [array.ctypes.data for array in (blocks, self._constants, _table(), *others)]

    def _packed(self, x: np.ndarray, theta: np.ndarray, *clock: Any) -> np.ndarray:
        """Blocks (count, rows, LANES) as the kernels take them. The spare lanes repeat the last point."""
        n = x.shape[1]
        rows = np.empty((self.size + self._angles + kernels.CLOCK, n + -n % LANES))
        rows[: self.size, :n], rows[self.size : -3, :n] = x, theta
        rows[-3, :n], rows[-2, :n], rows[-1, :n] = clock
        rows[:, n:] = rows[:, n - 1 : n] if n else 0
        return np.ascontiguousarray(rows.reshape(len(rows), -1, LANES).swapaxes(0, 1))

    def _unpacked(self, blocks: np.ndarray, n: int) -> np.ndarray:
        return np.ascontiguousarray(blocks[:, : self.size].swapaxes(0, 1).reshape(self.size, -1)[:, :n])
