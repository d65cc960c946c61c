"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

from fairrec_spark.cache import cache_folder

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel: an integer of the one width that its callees are compiled for.
as_int: Callable[[Any], Any] = np.int64

_njit: Any = numba.njit  # Its stubs do not know all its options.
# Kernels never allocate, so they can go without reference counts, which cost more than a score does.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _modules(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _modules(entry)
        elif entry.name.endswith(".py"):
            yield entry.read_bytes()


@cache
def _kernel_folder() -> str:
    # Numba notices a change in a kernel's own file but not in the files it inlines, so key on all of them.
    texts = [text for text in _modules(resources.files("fairrec_spark.core")) if b"native.compiled import" in text]
    digest = hashlib.sha256(b"".join(texts)).hexdigest()[:16]
    return os.path.join(os.environ.get("NUMBA_CACHE_DIR") or cache_folder(), "kernels", digest)


class _OptionalCache(FunctionCache):
    """Numba's own cache fails the call when its folder cannot be written, as for a zip with no HOME, or is damaged."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached outside the install if it can be."""
    config: Any = numba.config
    compiled, previous = _njit(nogil=True, **_OPTIONS)(function), config.CACHE_DIR
    try:
        with suppress(RuntimeError, OSError):  # There is nowhere to cache this module.
            config.CACHE_DIR = _kernel_folder()
            compiled._cache = _OptionalCache(function)
    finally:
        config.CACHE_DIR = previous
    return compiled


def routine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def inline_inexact(function: Function) -> Function:
    """Like `inline`, but sums may be reordered. Only for estimates that carry a margin."""
    return _njit(no_cpython_wrapper=True, forceinline=True, fastmath={"reassoc", "contract"}, **_OPTIONS)(function)
