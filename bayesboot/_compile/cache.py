"""Compiled functions, kept in memory and on disk.

Numba's own cache needs a source file for each function, and loads a damaged file unchecked. Here
a file is named after all that the code depends on, carries a checksum, and appears by an atomic
rename. Whatever goes wrong with it, the function is compiled afresh.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba import types

FLOAT, INDEX = types.float64, types.intp

_COMPILING = threading.RLock()
_CHECKSUM = hashlib.sha256().digest_size
_MOST_FILES = 1000  # of about 50 kB each; the oldest beyond these are deleted


def array(ndim: int, dtype: Any = FLOAT, *, written: bool = False) -> Any:
    """The type of a contiguous array."""
    return types.Array(dtype, ndim, "C", readonly=not written)


def directory() -> Path | None:
    """``BAYESBOOT_CACHE``, where an empty value means no files, or else the user's cache."""
    if (chosen := os.environ.get("BAYESBOOT_CACHE")) is not None:
        return Path(chosen) if chosen else None
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "bayesboot"


@cache
def _environment() -> bytes:
    """What machine code depends on beside its own source."""
    from numba.core.registry import cpu_target

    processor = cpu_target.target_context.codegen().magic_tuple()
    options = numba.config.BOUNDSCHECK, int(numba.config.OPT)
    digest = hashlib.sha256(repr((sys.version, numba.__version__, processor, options)).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


def _load(dispatcher: Any, file: Path) -> None:
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock

    content = file.read_bytes()
    # The file holds code, so only the user's own will do.
    if hasattr(os, "getuid") and file.stat().st_uid != os.getuid():
        return
    if hashlib.sha256(file.name.encode() + content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
        with global_compiler_lock:
            dispatcher.targetctx.refresh()
            parts = pickle.loads(content[_CHECKSUM:])
            dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *parts))


def _save(dispatcher: Any, file: Path) -> None:
    from numba.core.serialize import dumps

    (result,) = dispatcher.overloads.values()
    if result.library.has_dynamic_globals:  # addresses of this process
        return
    content = dumps(result._reduce())
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=file.parent, suffix=".kernel", delete=False) as draft:
        draft.write(hashlib.sha256(file.name.encode() + content).digest() + content)
    os.replace(draft.name, file)
    for old in sorted(file.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
        old.unlink()


def compile_function(function: FunctionType, signature: Any, source: str) -> Any:
    """The function, compiled to run without the GIL. `source` tells it from any other."""
    if numba.config.DISABLE_JIT:
        return function
    with _COMPILING:
        dispatcher, file = numba.njit(nogil=True, error_model="numpy")(function), None
        with suppress(Exception):
            key = hashlib.sha256(_environment() + f"{signature}{source}".encode()).hexdigest()
            # Symbols are named after the function, and must not clash with those from a file.
            function.__qualname__ = f"{function.__name__}_{key[:16]}"
            if (folder := directory()) is not None:
                _load(dispatcher, file := folder / f"{key[:40]}.kernel")
        if not dispatcher.overloads:
            dispatcher.compile(signature)
            if file is not None:
                with suppress(Exception):
                    _save(dispatcher, file)
        dispatcher.disable_compile()
        return dispatcher


def native(*arguments: Any) -> Callable[[Any], Callable[..., None]]:
    """Decorate a function of these types, which returns nothing, to compile at its first call."""

    def decorate(function: FunctionType) -> Callable[..., None]:
        compiled: list[Any] = []

        @wraps(function)
        def call(*values: Any) -> None:
            if not compiled:
                with _COMPILING:
                    if not compiled:
                        signature = types.void(*arguments)
                        compiled.append(compile_function(function, signature, function.__name__))
            compiled[0](*values)

        return call

    return decorate


@cache
def as_argument(dispatcher: Any) -> Any:
    """A compiled function in the form in which another one can take it."""
    if numba.config.DISABLE_JIT:
        return dispatcher
    return types.CompileResultWAP(*dispatcher.overloads.values())
