"""Compilation with numba, and a disk cache that is safe to rely on."""

import functools
import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray

from pbco_dist.core.cache import cache_root, remove_old_caches

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Shorts = NDArray[np.int16]
Ints = NDArray[np.int64]
LARGEST_FEATURE = 1e30  # far beyond any real value, and small enough that squares do not overflow

# Our own way to compile rests on numba's internals. Any version that it was not tested with gets plain `njit`.
IS_KNOWN_NUMBA = numba.__version__.startswith("0.68.")
_OPTIONS: Any = {"error_model": "numpy", "fastmath": False}
_INNER: Any = {}
if IS_KNOWN_NUMBA:
    from pbco_dist.core import compiler

    # Kernels allocate nothing, so they do without reference counts, which cost more than an ogd round.
    _OPTIONS, _INNER = {**_OPTIONS, "_nrt": False, "no_cfunc_wrapper": True}, compiler.INNER


@functools.cache
def kernel_digest() -> str:
    """A digest of all source that holds kernels: numba itself misses an edit to a callee's file."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    kernels = b"".join(text for text in sources if b"@jit" in text or b"from numba" in text)
    return hashlib.sha256(kernels).hexdigest()[:16]


@functools.cache
def _cache_folder() -> Path | None:
    folder = cache_root() / kernel_digest()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    remove_old_caches(folder)
    return folder


def jit(function: Callable[..., Any] | None = None, *, reorder: bool = False, is_long: bool = False) -> Any:
    """Compile a kernel, as `@jit`. With `reorder` its sums may be reordered, which vectorises them.

    While one that `is_long` runs, other threads do, such as a request's beside a refit.
    """
    if function is None:
        return functools.partial(jit, reorder=reorder, is_long=is_long)
    options: dict[str, Any] = {**_OPTIONS, "fastmath": {"reassoc", "nsz", "contract"} if reorder else False}
    options |= {"nogil": True} if is_long else {}
    if not IS_KNOWN_NUMBA:  # with no cache, as numba's own is not safe for processes that start together
        return numba.njit(**options)(function)
    config, folder = cast(Any, numba.config), _cache_folder()
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return compiler.Kernel(function, options, folder)
    finally:
        config.CACHE_DIR = theirs


def jitable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled when a kernel calls it, and plain Python when Python does, as for a net in shards."""
    return register_jitable(**_OPTIONS, **_INNER)(function)


def compiled_as(function: Callable[..., Any], choose: Callable[[type], Any]) -> None:
    """In compiled code, let `function` mean the kernel `choose(class of its first argument)`."""

    def implement(*types: Any) -> Callable[..., Any]:
        return choose(types[0].instance_class).py_func

    options: Any = {**_OPTIONS, **_INNER}
    overload(function, jit_options=options, strict=False)(implement)


def entry(kernel: Any, *arguments: Any) -> Callable[..., Any]:
    """The machine code of `kernel` for arguments like these. Calls to it skip numba's type checks."""
    return kernel.compile(tuple(numba.typeof(argument) for argument in arguments))
