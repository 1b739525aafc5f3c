"""The machine code of a field, and of Dormand and Prince's steps on it.

Points go in blocks of `LANES`. A block holds the state, then the forced angles, and then its clock: the time, the
length of the next step, and the time at which to stop.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from newtori.compiler import jit
from newtori.compiler.jit import Function

STAGES = 12
CLOCK = 3
# Rows of the table, each of STAGES entries, after those of Butcher's matrix.
WEIGHTS, NODES, ERROR_5, ERROR_3 = range(STAGES, STAGES + 4)


class Kernels(NamedTuple):
    rates: Callable[..., None]  # (blocks, constants, result, count)
    fixed: Callable[..., None]  # (blocks, constants, table, ends, count, steps)
    adaptive: Any = None  # (blocks, constants, table, bounds, record, count, most steps, stride of record)


@lru_cache(maxsize=32)
def kernels(operations: tuple, outputs: tuple[int, ...], angles: int, *, is_adaptive: bool) -> Kernels:
    """Compiles the field whose rows are at the places `outputs` of a tape with the inputs "t", "x" and "theta"."""
    module, size = jit.new_module(), len(outputs)
    field = Function(module, "field", 5)
    *sources, result = field.arrays
    values = field.play(operations, outputs, dict(zip(("t", "x", "theta", "constant"), sources, strict=True)))
    for row, value in enumerate(values):
        result[row] = value
    writer = _Writer(module, field, size, angles)
    functions = [writer.rates(), writer.fixed(), *([writer.adaptive()] if is_adaptive else [])]
    return Kernels(*jit.compiled(module, *functions))


class _Writer:
    def __init__(self, module: object, field: Function, size: int, angles: int) -> None:
        self.module, self.field, self.size = module, field, size
        self.clock, self.height = size + angles, size + angles + CLOCK  # the clock's first row, and a block's rows
        self.sum = self._sum()
        self.stages = self._stages()

    def rates(self) -> Function:
        code = Function(self.module, "rates", 3, 1)
        blocks, constants, result = code.arrays
        with code.loop(code.counts[0]) as index:
            x = blocks.after(index, self.height)
            code.call(self.field, x.after(self.clock), x, x.after(self.size), constants, result.after(index, self.size))
        return code

    def fixed(self) -> Function:
        code = Function(self.module, "fixed", 4, 2)
        (blocks, constants, table, ends), size = code.arrays, self.size
        stages, change, lost = code.scratch(STAGES * size), code.scratch(size), code.scratch(size)
        with code.loop(code.counts[0]) as index:
            x = blocks.after(index, self.height)
            clock = x.after(self.clock)
            with code.loop(size) as row:
                lost[row] = 0
            with code.loop(code.counts[1]) as step:
                clock[0], clock[1] = ends[step] * clock[2], (ends.after(step)[1] - ends[step]) * clock[2]
                code.call(self.stages, x, constants, table, stages)
                code.call(self.sum, table.after(WEIGHTS, STAGES), stages, change)
                with code.loop(size) as row:  # compensated summation: an unstable orbit multiplies each rounding error
                    before, total = x[row], change[row] + lost[row]
                    x[row] = after = before + total
                    lost[row] = total - (after - before)
        return code

    def adaptive(self) -> Function:
        """Each lane has its own steps. One that fails goes NaN.

        `bounds` are the relative error, the absolute ones, and the longest step. A record has a part for each block.
        """
        code = Function(self.module, "adaptive", 5, 3)
        (blocks, constants, table, bounds, record), size = code.arrays, self.size
        stages, change, fifth, third, sums = (code.scratch(n) for n in (STAGES * size, size, size, size, 2))
        with code.loop(code.counts[0]) as index:
            x = blocks.after(index, self.height)
            clock = x.after(self.clock)
            with code.loop(code.counts[1], lambda: code.any(code.apply("fabs", clock[2] - clock[0]) > 0)) as step:
                wanted, left = code.apply("fabs", clock[1]), clock[2] - clock[0]
                wanted = code.where(wanted > bounds[size + 1], bounds[size + 1], wanted)
                is_last = wanted > code.apply("fabs", left)
                clock[1] = h = code.where(is_last, left, code.apply("copysign", wanted, left))
                code.call(self.stages, x, constants, table, stages)
                for weights, result in ((WEIGHTS, change), (ERROR_5, fifth), (ERROR_3, third)):
                    code.call(self.sum, table.after(weights, STAGES), stages, result)
                sums[0] = sums[1] = 1e-150
                with code.loop(size) as row:
                    allowed = bounds.after(1)[row] + bounds[0] * code.apply("fabs", x[row])
                    for place, part in enumerate((fifth[row] / allowed, third[row] / allowed)):
                        sums[place] += part * part
                error = sums[0] / code.apply("sqrt", (sums[0] + sums[1] * 0.01) * size)
                is_good = code.lanes(1) > error
                factor = code.lanes(0.9) / code.apply("sqrt", code.apply("sqrt", code.apply("sqrt", error)))
                factor = code.where(factor > 0.2, code.where(factor > 6, 6, factor), 0.2)
                now = code.where(is_good, code.where(is_last, clock[2], clock[0] + h), clock[0])
                following = code.where(code.builder.and_(is_good, is_last), wanted, code.apply("fabs", h) * factor)
                is_alive = following > code.apply("fabs", now) * 1e-15 + 1e-200
                clock[0], clock[1] = code.where(is_alive, now, float("nan")), following
                place = code.builder.add(code.builder.mul(index, code.counts[1]), step)
                entry = record.after(code.builder.mul(place, code.counts[2]))
                entry[size] = clock[0]
                with code.loop(size) as row:
                    reached = code.where(is_good, x[row] + change[row], x[row])
                    x[row] = entry[row] = code.where(is_alive, reached, float("nan"))
        return code

    def _sum(self) -> Function:
        code = Function(self.module, "weighted", 3)
        weights, stages, result = code.arrays
        with code.loop(self.size) as row:
            own = stages.after(row, STAGES)
            result[row] = sum((weights[j] * own[j] for j in range(5, STAGES)), weights[0] * own[0])  # the rest are 0
        return code

    def _stages(self) -> Function:
        """Fills (size, STAGES) with the step times the field."""
        code = Function(self.module, "stages", 4)
        x, constants, table, stages = code.arrays
        time, y, rate, clock = code.scratch(1), code.scratch(self.size), code.scratch(self.size), x.after(self.clock)
        with code.loop(STAGES) as i:
            time[0] = clock[0] + table.after(NODES, STAGES)[i] * clock[1]
            for first in range(0, self.size, 6):  # a few rows at a time stay in the registers
                rows = range(first, min(first + 6, self.size))
                with code.summing(i, len(rows)) as (j, totals):
                    weight, column = table.after(i, STAGES)[j], stages.after(j)
                    totals[:] = [total + weight * column[row * STAGES] for row, total in zip(rows, totals, strict=True)]
                for row, total in zip(rows, totals, strict=True):
                    y[row] = x[row] + total
            code.call(self.field, time, y, x.after(self.size), constants, rate)
            with code.loop(self.size) as row:
                stages.after(row, STAGES)[i] = rate[row] * clock[1]
        return code
