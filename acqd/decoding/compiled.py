"""How the inner loops of the decoders are compiled. Importing this module imports numba."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]
Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a function anew for each integer type, and for each literal, that it is given.
wide = cast(Callable[[Any], int], np.int64)
# An unsigned index spares the check for negative ones.
unsigned = cast(Callable[[Any], int], np.uint32)

_OPTIONS = {
    "error_model": "numpy",
    # Sums may be reordered, or they could not use vector instructions.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    # These loops allocate nothing, and counting references to their arrays would outlast them.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def loop(function: Function) -> Function:
    """Like `acqd.jit.kernel`, for a function that works only in the arrays that it is given."""
    return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A part of a `loop` that Python cannot call. It is cached only within its callers.

    numba notices edits only to the file of the `loop`, so delete `__pycache__` after others.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def step(function: Function) -> Function:
    """A `routine` that is copied into its caller, which saves passing its many arrays."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


def inlined(function: Function) -> Function:
    """A `step` that calls large routines, which would otherwise be optimised once more for it."""
    return cast(Function, numba.njit(inline="always")(function))
