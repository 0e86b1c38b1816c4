"""numba's options, and a cache of compiled code that is never stale and never stops a run.

`@entry` marks a function that Python calls, and compiled code cannot. The other decorators mark the functions
below it. Call an entry with one set of argument types: each further set is compiled anew.

numba compiles the product of complex numbers once in a process, with the options of the first function that
needs it. So a function that multiplies them must be `@inner`, or call one that does. Otherwise the last bits
of every result would depend on which kernel was compiled first.
"""

import hashlib
import logging
import os
import shutil
import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from traceback import walk_tb
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core import event  # the "Event API" of numba's manual
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# Division by zero gives inf, as in NumPy: the test for it would keep loops from being vectorised.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered and products fused, but NaN and inf keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
# Counting references to arrays takes a locked instruction each time one is passed.
_INNER = {**_OPTIONS, "_nrt": False, "fastmath": {"contract"}}
# A call may meet a damaged entry and then a full disk, and succeed the third time.
_ATTEMPTS = 3
# A function that cannot be compiled, or cannot be cached.
_OUR_MISTAKES = (numba.TypingError, numba.NumbaWarning)
# numba's CACHE_DIR is global, and two threads may import kernels at once.
_CACHE_DIR_LOCK = threading.Lock()
_cached_dispatchers: set[Any] = set()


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
    try:
        dispatcher, folder = _cached(function)
    except (OSError, RuntimeError):
        log.debug("no folder for compiled code can be written; %s is compiled in each run", function.__name__)
        return kernel(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        for _ in range(_ATTEMPTS):
            try:
                return dispatcher(*arguments)
            except Exception as error:  # unpickling damaged bytes can raise anything
                if not _is_from_cache(error):
                    raise
                shutil.rmtree(folder, ignore_errors=True)
        dispatcher = kernel(function)
        return dispatcher(*arguments)

    return cast(Function, call)


def _is_from_cache(error: Exception) -> bool:
    """Whether numba raised it before the kernel ran. A kernel that has run may have changed its arguments."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return any(name.startswith("numba.") for name in modules) and not isinstance(error, _OUR_MISTAKES)


def _cached(function: Callable[..., Any]) -> tuple[Any, Path]:
    """A dispatcher that caches in a folder of its own, and that folder."""
    with _CACHE_DIR_LOCK:
        usual = numba.config.CACHE_DIR
        folder = _cache_folder(Path(function.__code__.co_filename).parent, usual)
        folder /= f"{function.__module__}.{function.__name__}"
        folder.mkdir(parents=True, exist_ok=True)
        numba.config.CACHE_DIR = str(folder)
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = usual
    # NUMBA_DISABLE_JIT leaves the function as it is. A folder that cannot be written makes numba turn to
    # __pycache__, which would go stale.
    if dispatcher is function or not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        raise PermissionError(folder)
    _cached_dispatchers.add(dispatcher)
    return dispatcher, folder


@cache
def _cache_folder(package: Path, chosen: str) -> Path:
    """A folder for this source, compiler and processor alone.

    numba notices a change to a function's own file but not to the files it calls into, and the unlike
    nodes of a cluster that share a home folder can overwrite each other's entries.
    """
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(repr((numba.__version__, sys.version, processor)).encode())
    for source in sorted({*package.glob("*.py"), *Path(__file__).parent.rglob("*.py")}):
        digest.update(source.read_bytes())
    root = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "chirpflow" / digest.hexdigest()[:16]


class _Announcer(event.Listener):
    """Says why nothing happens for a while, the first time that an entry is not found in the cache."""

    announced = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.announced and compiling.data["dispatcher"] in _cached_dispatchers:
            self.announced = True
            log.info(
                "Compiling the kernels that this needs. "
                "They are kept, so each is compiled once on this machine."
            )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
