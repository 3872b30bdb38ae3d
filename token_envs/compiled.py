"""The decorator for compiled kernels.

Numba takes a noticeable time to import, so a module that holds a kernel is imported only by
the call that needs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache the code on disk where that is possible.

    Call a kernel with one set of argument types only: Numba's cache index is not safe when
    two processes add different signatures at the same moment. The cache notices a change in the
    kernel's own file alone, so after editing one that others call, delete the `.nbi` files.
    """
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Function, compiled)
