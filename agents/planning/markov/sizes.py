"""Which models are large.

A small model is solved by NumPy and SciPy alone, and never imports Numba. A large one may use
compiled kernels. Nothing but the size decides, so a model takes the same route in every run.
"""

LARGE = 3000  # states
# About what one call into SciPy can handle in a tenth of a second. Nothing interrupts such a call,
# so larger work is cut into blocks, with a look at the deadline between them.
BLOCK_ENTRIES = 2_000_000


def is_large(states: int) -> bool:
    """Whether so many states repay compiled kernels."""
    return states >= LARGE
