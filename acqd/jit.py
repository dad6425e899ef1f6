"""Compiles the inner loops with numba. Importing this module imports numba, so do it late."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from acqd import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")

Singles: TypeAlias = NDArray[np.float32]
Doubles: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Records: TypeAlias = NDArray[Any]

# numba compiles a function again for each integer type, and each literal, that it is called with.
int64 = cast(Callable[[Any], int], np.int64)
# An unsigned index is not checked for being negative, which lets a loop use vector instructions.
unsigned = cast(Callable[[Any], int], np.uint64)
single = cast(Callable[[Any], float], np.float32)

# Sums may be reordered, or they could not use vector instructions.
FAST_MATH = ("reassoc", "contract", "nsz", "arcp")
_OPTIONS = {"error_model": "numpy", "fastmath": set(FAST_MATH)}


def kernel(function: Function) -> Function:
    """For a function that Python calls: it is cached on disk, and releases the interpreter lock."""
    return cast(Function, kernel_cache.cached(function, nogil=True, **_OPTIONS))


def subroutine(function: Function) -> Function:
    """For a function that only kernels call. It is cached as a part of them."""
    return cast(Function, numba.extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A `subroutine` that is inlined, for when passing its arrays would cost more than its work."""
    return cast(Function, numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function))


def _borrowed(_: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def borrow(kind: Any, value: Any) -> Any:
            if isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(context, builder, value)
                array.meminfo = array.meminfo.type(None)
                return array._getvalue()
            if isinstance(kind, numba.types.BaseTuple):
                items = [borrow(k, builder.extract_value(value, i)) for i, k in enumerate(kind)]
                return context.make_tuple(builder, kind, items)
            return value

        return borrow(kind, arguments[0])

    return kind(kind), generate


borrowed: Callable[[Item], Item] = numba.extending.intrinsic(_borrowed)
"""In a kernel: the same arrays, or tuples of them, without reference counts, which would cost more
than a small loop does. Only for the kernel's arguments, which outlive the call."""


def thread_count() -> int:
    """One for each core that this process may use, unless NUMBA_NUM_THREADS says otherwise."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS") or numba.config.NUMBA_NUM_THREADS))


def in_threads(work: Callable[[Item], Output], items: list[Item]) -> list[Output]:
    if len(items) < 2 or thread_count() < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(work, items))
