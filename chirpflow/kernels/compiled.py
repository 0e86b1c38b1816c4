"""numba's options, and a cache of compiled code that is never stale and never stops a run.

`@entry` marks a function that Python calls; the other decorators mark the functions below it.
Call an entry with one set of argument types: each further set is compiled anew.
"""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# Division by zero gives inf, as in NumPy: the test for it would keep loops from being vectorised.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered and products fused, but NaN and inf keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
# Counting references to arrays takes a locked instruction each time one is passed.
_INNER = {**_OPTIONS, "_nrt": False, "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile `function` when it is first used, with arithmetic exactly as written."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but the compiler may reorder arithmetic to use vector instructions."""
    return cast(Function, numba.njit(fastmath=_REORDER, **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """For a hot path: `function` allocates nothing, and is compiled only as part of its callers."""
    return cast(Function, register_jitable(**_INNER)(function))


def inlined(function: Function) -> Function:
    """As `inner`, for a function so small that a call would cost more than its work."""
    return cast(Function, register_jitable(forceinline=True, **_INNER)(function))


def entry(function: Function) -> Function:
    """As `kernel`, and keep the machine code on disk if there is a folder to keep it in."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_cache_folder(Path(function.__code__.co_filename).parent, usual))
        dispatcher._cache = _TolerantCache(function)
    except (OSError, RuntimeError):
        log.debug("no folder for compiled code can be written; %s is compiled in each run", function.__name__)
    finally:
        numba.config.CACHE_DIR = usual
    return cast(Function, dispatcher)


@cache
def _cache_folder(package: Path, chosen: str) -> Path:
    """A folder for this source, compiler and processor alone.

    numba notices a change to a function's own file but not to the files it calls into, and the unlike
    nodes of a cluster that share a home folder can overwrite each other's entries.
    """
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((numba.__version__, sys.version, processor)).encode())
    for source in sorted({*package.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        digest.update(source.read_bytes())
    root = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = root / "chirpflow" / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    return folder


@cache
def _announce() -> None:
    log.info(
        "Compiling the kernels that this needs. They are kept, so each is compiled once on this machine."
    )


class _TolerantCache(FunctionCache):
    """A damaged entry is compiled again, and a full disk only costs the next run its head start."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)
