"""How loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, config

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would let the compiler drop the comparisons that keep a NaN from becoming an index.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and keep the machine code on disk."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """A part of a kernel. It cannot allocate, and in return counts no references, which threads would fight over."""
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


def _has_permutes() -> bool:
    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return {"+avx2", "+fma"} <= set(features.split(","))


HAS_PERMUTES = _has_permutes()
"""Whether Numba compiles for a CPU with AVX2. NUMBA_CPU_NAME=generic turns it off."""
