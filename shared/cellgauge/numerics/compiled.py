"""The decorators that compile numerical code with numba."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_OPTIONS = {
    "error_model": "numpy",
    # Everything in `fastmath` except the promise that there is no NaN or infinity: NaN marks a missing reading.
    "fastmath": {"contract", "arcp", "reassoc", "nsz", "afn"},
    # No reference counts on arrays, which would cost more than the arithmetic. So compiled code cannot allocate.
    "_nrt": False,
}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable, so compile at every start
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a small function into each compiled function that calls it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a function that compiled code calls, but seldom enough that copying it there would gain nothing."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class Binder(Protocol):
    """Fixes the arguments of a compiled function: `functools.partial` for one call, or `bind_typed` for many."""

    def __call__(self, function: Callable[..., Result], /, *arguments: Any) -> Callable[[], Result]:
        """The call, to be made later."""


def bind_typed(function: Callable[..., Result], /, *arguments: Any) -> Callable[[], Result]:
    """Like `functools.partial`, for a `compiled` function that is called again and again on the same arrays.

    At each ordinary call, numba finds the arguments' types to choose the machine code. For structured arrays, that
    takes longer than filtering a few cells. Here it is done once. The arrays' contents may change between calls.
    """
    dispatcher: Any = function
    return partial(dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments))), *arguments)


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba watches only a function's own file, so it would run stale code after a kernel changed in another."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # An image brings its machine code beside the source. numba would not look there, as it cannot write there.
        folder = Path(function.__code__.co_filename).parent / "__pycache__"
        self._shipped = IndexDataCacheFile(str(folder), self._impl.filename_base, self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without first importing all that numba could compile, which takes longer than a small log does."""
        with contextlib.suppress(OSError):
            if (shipped := self._shipped.load(self._index_key(signature, context.codegen()))) is not None:
                return self._impl.rebuild(context, shipped)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple(), _fingerprint(self._py_func)


@cache
def _fingerprint(function: Any) -> str:
    code = function.__code__
    parts = [code.co_code, code.co_names, [value for value in code.co_consts if isinstance(value, int | float)]]
    used = [function.__globals__.get(name) for name in code.co_names]
    ours = [each for each in used if isinstance(each, ModuleType) and each.__name__.startswith("cellgauge")]
    used += [getattr(module, name, None) for module in ours for name in code.co_names]
    for value in used + [cell.cell_contents for cell in function.__closure__ or ()]:
        if getattr(value, "py_func", function) is not function:  # an attribute may have the function's own name
            parts.append(_fingerprint(value.py_func))
        elif isinstance(value, int | float | tuple):
            parts.append(value)
    return hashlib.sha256(repr(parts).encode()).hexdigest()
