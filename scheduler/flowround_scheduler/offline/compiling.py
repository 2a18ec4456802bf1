"""Compiles an inner loop with Numba, for the runs that are large enough to gain by it.

Loading Numba takes most of a second, and the first compilation on a machine several more. So a
loop is written as a plain function, which a small run calls as it is.
"""

import zlib
from collections.abc import Callable
from functools import cache
from inspect import isfunction
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(loop: Loop, wanted: bool = True) -> Loop:
    """`loop` as machine code that other threads can run beside, or unchanged if not `wanted`.

    The functions that it calls by name are compiled with it. All must be in this folder or below,
    and none may make an array.
    """
    return cast(Loop, _compile(loop, saved=True)) if wanted else loop


@cache
def _compile(loop: FunctionType, *, saved: bool) -> Any:
    from numba import njit

    named = {name: loop.__globals__.get(name) for name in loop.__code__.co_names}
    callees = {name: _compile(one, saved=False) for name, one in named.items() if isfunction(one)}
    twin = FunctionType(loop.__code__, loop.__globals__ | callees)
    # Numba notices a change only in the loop's own file, so the others go into the cache's name.
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    twin.__qualname__ += f"_{zlib.crc32(sources):x}"
    # Counting references to arrays, at each call, would take longer than the work itself.
    options = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(twin, cache=saved, no_cpython_wrapper=not saved, **options)
    except RuntimeError:
        # There is no folder that the cache may be written to.
        return njit(twin, **options)
