"""Machine code for a few points side by side, written through llvmlite. Compiling takes some hundredths of a second."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from llvmlite import binding, ir

LANES = 4
DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
VECTOR = ir.VectorType(DOUBLE, LANES)
POINTER = VECTOR.as_pointer()
# π/2 in three parts, of which the first two have exact products with integers below 2^20 (Cody and Waite).
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_ROUNDER = 1.5 * 2**52


def _operator(name: str) -> Callable[[Lanes, Lanes | float], Lanes]:
    return lambda self, other: self.code.apply(name, self, other)


class Lanes:
    """A vector in the code being written, on which Python's operators write instructions."""

    def __init__(self, code: Function, value: Any) -> None:
        self.code, self.value = code, value

    __add__, __sub__, __mul__, __truediv__ = _operator("add"), _operator("sub"), _operator("mul"), _operator("div")

    def __gt__(self, other: Lanes | float) -> Any:
        return self.code.builder.fcmp_ordered(">", self.value, self.code.lanes(other).value)


class Memory:
    """An array of vectors."""

    def __init__(self, code: Function, pointer: Any) -> None:
        self.code, self.pointer = code, pointer

    def after(self, index: Any, stride: int = 1) -> Memory:
        offset = INDEX(index * stride) if isinstance(index, int) else self.code.builder.mul(index, INDEX(stride))
        return Memory(self.code, self.code.builder.gep(self.pointer, [offset]))

    def __getitem__(self, index: Any) -> Lanes:
        return Lanes(self.code, self.code.builder.load(self.after(index).pointer, align=8))

    def __setitem__(self, index: Any, value: Lanes | float) -> None:
        self.code.builder.store(self.code.lanes(value).value, self.after(index).pointer, align=8)


class Function:
    """An LLVM function being written. It takes `arrays` pointers and then `counts` integers, and returns nothing."""

    def __init__(self, module: Any, name: str, arrays: int, counts: int = 0) -> None:
        self.function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER] * arrays + [INDEX] * counts), name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arrays = [Memory(self, pointer) for pointer in self.function.args[:arrays]]
        self.counts = self.function.args[arrays:]
        self._sines_and_cosines: dict[int, tuple[Lanes, Lanes]] = {}

    def lanes(self, value: Lanes | float) -> Lanes:
        return value if isinstance(value, Lanes) else Lanes(self, ir.Constant(VECTOR, [float(value)] * LANES))

    def scratch(self, size: int) -> Memory:
        """`size` vectors on the stack. Call it outside any loop, or the stack would grow with each pass."""
        return Memory(self, self.builder.alloca(VECTOR, size))

    def call(self, other: Function, *arrays: Memory) -> None:
        self.builder.call(other.function, [array.pointer for array in arrays])

    def where(self, mask: Any, yes: Lanes | float, no: Lanes | float) -> Lanes:
        return Lanes(self, self.builder.select(mask, self.lanes(yes).value, self.lanes(no).value))

    def any(self, mask: Any) -> Any:
        bits = self.builder.bitcast(mask, ir.IntType(LANES))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    @contextmanager
    def loop(self, count: Any, goes_on: Callable[[], Any] | None = None) -> Iterator[Any]:
        builder, entry = self.builder, self.builder.block
        head, body, end = (self.function.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index = builder.phi(INDEX)
        index.add_incoming(INDEX(0), entry)
        is_inside = builder.icmp_signed("<", index, INDEX(count) if isinstance(count, int) else count)
        builder.cbranch(builder.and_(is_inside, goes_on()) if goes_on else is_inside, body, end)
        builder.position_at_end(body)
        yield index
        index.add_incoming(builder.add(index, INDEX(1)), builder.block)
        builder.branch(head)
        builder.position_at_end(end)

    @contextmanager
    def summing(self, count: Any, size: int) -> Iterator[tuple[Any, list[Lanes]]]:
        """A loop that yields its index and `size` running totals. They start at 0, and the body replaces them."""
        entry = self.builder.block
        with self.loop(count) as index:
            with self.builder.goto_block(index.parent):
                self.builder.position_after(index)
                carried = [self.builder.phi(VECTOR) for _ in range(size)]
            totals = [Lanes(self, each) for each in carried]
            yield index, totals
            for each, total in zip(carried, totals, strict=True):
                each.add_incoming(self.lanes(0).value, entry)
                each.add_incoming(total.value, self.builder.block)
        totals[:] = [Lanes(self, each) for each in carried]

    def apply(self, name: str, *operands: Lanes | float) -> Lanes:
        """Writes the operation that has this name on a tape."""
        values, builder = [self.lanes(each).value for each in operands], self.builder
        if name in ("add", "sub", "mul", "div"):
            return Lanes(self, getattr(builder, f"f{name}")(*values, flags=["contract"]))
        if name == "chain":
            product = builder.fmul(*values)
            return self.where(builder.fcmp_ordered("==", product, product), Lanes(self, product), 0.0)
        if name in ("sin", "cos"):
            return self._sine_and_cosine(self.lanes(operands[0]))[name == "cos"]
        if name in ("sqrt", "fabs", "copysign"):
            return Lanes(self, builder.call(self._declared(f"llvm.{name}.v{LANES}f64", VECTOR, len(values)), values))
        scalar, result = self._declared(name.replace("arc", "a"), DOUBLE, len(values)), values[0]
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        binding.add_symbol(scalar.name, ctypes.cast(getattr(library, scalar.name), ctypes.c_void_p).value)
        for lane in map(INDEX, range(LANES)):
            one = builder.call(scalar, [builder.extract_element(value, lane) for value in values])
            result = builder.insert_element(result, one, lane)
        return Lanes(self, result)

    def play(self, operations: Sequence[tuple], wanted: Sequence[int], sources: Mapping[str, Memory]) -> list[Lanes]:
        """The values at the `wanted` places of a tape, whose inputs and constants are in the `sources`."""
        needed, values = set(wanted), dict[int, Lanes]()
        for place, (name, *places) in reversed(list(enumerate(operations))):
            needed.update(places if place in needed and name not in sources else ())
        for place in sorted(needed):
            name, *places = operations[place]
            values[place] = (
                sources[name][places[0]] if name in sources else self.apply(name, *(values[i] for i in places))
            )
        return [values[place] for place in wanted]

    def _declared(self, name: str, kind: Any, count: int) -> Any:
        module = self.function.module
        return module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * count), name)

    def _sine_and_cosine(self, x: Lanes) -> tuple[Lanes, Lanes]:
        """The sine and the cosine, by their series about the nearest quarter turn. The C library's take one lane."""
        if id(x.value) not in self._sines_and_cosines:
            marked, rest, words = x * (2 / math.pi) + _ROUNDER, x, ir.VectorType(INDEX, LANES)
            quarters = marked - _ROUNDER
            for part in _QUARTER_TURN:
                rest = rest - quarters * part
            square, odd, even = rest * rest, self.lanes(0), self.lanes(0)
            for k in range(8, 0, -1):
                odd, even = (
                    (each + (-1) ** k / math.factorial(n)) * square for each, n in ((odd, 2 * k + 1), (even, 2 * k))
                )
            sine, cosine, bits = rest + rest * odd, even + 1, self.builder.bitcast(marked.value, words)
            zero, one, two = (ir.Constant(words, [n] * LANES) for n in range(3))
            is_odd, is_behind = (self.builder.icmp_unsigned("!=", self.builder.and_(bits, n), zero) for n in (one, two))
            sign = self.where(is_behind, -1, 1)
            self._sines_and_cosines[id(x.value)] = (
                self.where(is_odd, cosine, sine) * sign,
                self.where(is_odd, sine * -1, cosine) * sign,
            )
        return self._sines_and_cosines[id(x.value)]


def new_module() -> Any:
    _start()
    return ir.Module()


def compiled(module: Any, *functions: Function) -> list[Callable[..., None]]:
    """The functions, for Python to call with addresses and counts."""
    for function in module.functions:
        for block in function.blocks:
            if not block.is_terminated:
                ir.IRBuilder(block).ret_void()
    options = {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(**options, opt=1, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    result = []
    for each in functions:
        kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(each.arrays), *[ctypes.c_int64] * len(each.counts))
        result.append(kind(engine.get_function_address(each.function.name)))
        vars(result[-1])["engine"] = engine  # which owns the code
    return result  # type: ignore[return-value]


@cache
def _start() -> None:
    with suppress(RuntimeError):  # newer versions start by themselves, and refuse this
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
