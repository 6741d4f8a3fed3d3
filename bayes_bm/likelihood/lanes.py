"""A numba number that holds ``WIDTH`` floats, so that one instruction serves many policies.

Code written with it reads as scalar code. It becomes LLVM vector instructions, which LLVM maps
to whatever the processor has. numba's own ``exp`` and ``log`` call the C library one value at a
time, and they are most of the work, so both are written out here as polynomials.
"""

import hashlib
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bayes_bm.likelihood.cache import ForgivingCache

WIDTH = 16

type Lanes = Any  # a float in each lane; exists in compiled code only
type Pointer = Any  # to float64 values; unlike an array it needs no reference counting

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)

_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner: Any = njit(error_model="numpy", **_UNWRAPPED)
inlined: Any = njit(error_model="numpy", forceinline=True, **_UNWRAPPED)
# numba's annotations keep the typing context as a first argument, which callers do not pass.
intrinsic: Any = extending.intrinsic


def compiled(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, cached on disk if any folder is writable."""
    # numba notices a change only in the entry point's own file. Its cache is named after the
    # function, so a digest in the name keeps an upgrade from running the old release's code.
    paths = {*Path(__file__).parent.glob("*.py"), Path(function.__code__.co_filename)}
    sources = b"".join(path.read_bytes() for path in sorted(paths) if path.exists())
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:10]
    entry: Any = njit(error_model="numpy", nogil=True)(function)
    with suppress(RuntimeError):
        entry._cache = ForgivingCache(function)  # as cache=True does with numba's own
    return entry


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_LANES = _LanesType("Lanes")
_MASK = _MaskType("Mask")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


@register_model(_MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        # Whole words: a vector of single bits has no portable layout in memory.
        super().__init__(manager, numba_type, _INTEGERS)


def _widen(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Turn each scalar argument into lanes, and each mask into a vector of bits."""
    widened = []
    for numba_type, value in zip(signature.args, arguments, strict=True):
        if numba_type == _MASK:
            value = builder.icmp_signed("<", value, _INTEGERS(None))
        elif isinstance(numba_type, types.Number):
            scalar = context.cast(builder, value, numba_type, types.float64)
            first = builder.insert_element(_DOUBLES(None), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        widened.append(value)
    return widened


def _instruction(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that applies ``emit`` to widened arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = emit(builder, *_widen(context, builder, signature, arguments))
        return builder.sext(value, _INTEGERS) if result == _MASK else value

    return generate


def _unary(result: Any, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a: (result(a), _instruction(result, emit)))


def _define(operations: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    # Not by `overload`, which would compile a function for every pair of types that it meets.
    def result_of(a: Any, b: Any) -> Any:
        return result if {a, b} & {_LANES, _MASK} else None

    pairs = (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES), (_MASK, _MASK)
    for operation in operations:
        type_callable(operation)(lambda context: result_of)
        for pair in pairs:
            lower_builtin(operation, *pair)(_instruction(result, emit))


def _llvm(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [value])


def _bits(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


_FUSE = ("contract",)
_define((operator.add, operator.iadd), _LANES, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define((operator.sub, operator.isub), _LANES, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define((operator.mul, operator.imul), _LANES, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define((operator.truediv,), _LANES, lambda b, x, y: b.fdiv(x, y))
_define((operator.lt,), _MASK, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define((operator.gt,), _MASK, lambda b, x, y: b.fcmp_ordered(">", x, y))
_define((operator.and_,), _MASK, lambda b, x, y: b.and_(x, y))

spread = _unary(_LANES, lambda b, x: x)
sqrt = _unary(_LANES, lambda b, x: _llvm(b, "sqrt", x))
floor = _unary(_LANES, lambda b, x: _llvm(b, "floor", x))
absolute = _unary(_LANES, lambda b, x: _llvm(b, "fabs", x))
missing = _unary(_MASK, lambda b, x: b.fcmp_unordered("uno", x, x))
anywhere = _unary(
    types.boolean,
    lambda b, m: b.icmp_unsigned("!=", b.bitcast(m, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)),
)
# The two move a small whole number into and out of a float's exponent field.
_into_exponent = _unary(
    _LANES, lambda b, x: b.bitcast(b.shl(b.bitcast(x, _INTEGERS), _bits(52)), _DOUBLES)
)
_out_of_exponent = _unary(
    _LANES,
    lambda b, x: b.bitcast(
        b.or_(b.lshr(b.bitcast(x, _INTEGERS), _bits(52)), _bits(0x433 << 52)), _DOUBLES
    ),
)


@intrinsic
def where(context: Any, mask: Any, a: Any, b: Any) -> Any:
    """Choose lane by lane."""
    return _LANES(mask, a, b), _instruction(_LANES, lambda builder, *x: builder.select(*x))


@intrinsic
def pointer(context: Any, array: Any, offset: Any) -> Any:
    """Point at an element of a C-ordered array. The caller keeps the array alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    return types.CPointer(types.float64)(array, types.intp), generate


def _row(builder: Any, start: Any, row: Any) -> Any:
    element = builder.gep(start, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(element, _DOUBLES.as_pointer())


@intrinsic
def offset(context: Any, start: Any, row: Any) -> Any:
    """Point at row ``row`` of memory seen as rows of ``WIDTH`` floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(_row(builder, *arguments), arguments[0].type)

    return start(start, types.intp), generate


@intrinsic
def load(context: Any, start: Any, row: Any) -> Any:
    """Read row ``row`` of memory seen as rows of ``WIDTH`` floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(builder, *arguments), align=8, typ=_DOUBLES)

    return _LANES(start, types.intp), generate


@intrinsic
def store(context: Any, start: Any, row: Any, value: Any) -> Any:
    """Write row ``row`` of memory seen as rows of ``WIDTH`` floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(builder, *arguments[:2]), align=8)

    return types.none(start, types.intp, _LANES), generate


@intrinsic
def gather8(context: Any, start: Any, index: Any) -> Any:
    """Read the eight floats from each lane's own index on, as eight ``Lanes``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, run = ir.IntType(32), ir.VectorType(ir.DoubleType(), 8)
        positions = builder.fptosi(arguments[1], ir.VectorType(word, WIDTH))
        runs = []
        for lane in range(WIDTH):
            element = builder.gep(arguments[0], [builder.extract_element(positions, word(lane))])
            runs.append(builder.load(builder.bitcast(element, run.as_pointer()), align=8, typ=run))

        def shuffle(a: Any, b: Any, picks: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(word, len(picks))(picks))

        rows = [shuffle(runs[i], runs[i + 1], list(range(16))) for i in range(0, WIDTH, 2)]
        # Three rounds of parting even from odd elements transpose 16 × 8 into 8 × 16.
        for _ in range(3):
            rows = [
                shuffle(rows[i], rows[i + 1], list(range(parity, 32, 2)))
                for parity in (0, 1)
                for i in range(0, 8, 2)
            ]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_LANES, 8)(start, _LANES), generate


def _polynomial(coefficients: list[float]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        # Estrin's scheme: its steps do not wait for one another, as Horner's do.
        terms = [_DOUBLES([coefficient] * WIDTH) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(odd, x, flags=_FUSE), even, flags=_FUSE)
                for even, odd in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            x = builder.fmul(x, x)
        return terms[0]

    return _unary(_LANES, emit)


_exp_series = _polynomial([1 / math.factorial(k) for k in range(12)])
_atanh_series = _polynomial([2 / (2 * k + 1) for k in range(8)])
_LOG2 = math.log(2)
_TWO_52 = 2.0**52  # adding it rounds a float to a whole number, held in the low bits


@inlined
def clip(x: Lanes, low: Any, high: Any) -> Lanes:
    """Clip to a range; NaN becomes ``low``, so that a result is always safe as an index."""
    x = where(x > low, x, low)
    return where(x < high, x, high)


@inlined
def exp(x: Lanes) -> Lanes:
    """Return exp(x) for x clipped to ±700."""
    x = clip(x, -700.0, 700.0)
    shifted = x * (1 / _LOG2) + (_TWO_52 + 1023)
    power = shifted - (_TWO_52 + 1023)
    return _exp_series(x - power * _LOG2) * _into_exponent(shifted)


@inlined
def _log(y: Lanes, excess: Lanes) -> Lanes:
    """Return log(y), given also y − 1, which keeps its digits where y is near one."""
    power = _out_of_exponent(y * math.sqrt(2.0)) - (_TWO_52 + 1023)
    reduced = y * _into_exponent((_TWO_52 + 1023) - power) - 1.0
    reduced = where(absolute(power) < 0.5, excess, reduced)
    ratio = reduced / (reduced + 2.0)
    return ratio * _atanh_series(ratio * ratio) + power * _LOG2


@inlined
def log(y: Lanes) -> Lanes:
    """Return log(y) for positive y."""
    return _log(y, y - 1.0)


@inlined
def log1p(z: Lanes) -> Lanes:
    """Return log(1 + z) for z above −1."""
    return _log(z + 1.0, z)
