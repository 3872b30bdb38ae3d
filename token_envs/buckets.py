"""Token buckets (Delfani and Pappas, 2024).

In each slot where its budget applies, a bucket's level b moves to

    b' = min(b − spent + refill, capacity).

What arrives in a slot cannot be spent in that slot. There are two kinds of refill.

- Random refill at rate α adds a token with probability α. It keeps the rate on average.
- Steady refill at rate m/n counts n credits to a token, and adds m credits in every slot. No window
  of T slots then spends more than b_max + αT tokens.
"""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

from .arrays import Ints

REFILLS = ("random", "steady")
MAX_SIZE = 10**9
# A steady bucket has n levels per token, so n has to stay small.
EXACT_DENOMINATOR = 200
RATE_TOLERANCE = 0.01
MIN_STEADY_RATE = 1e-7

Level = TypeVar("Level", int, Ints)


def next_level(
    level: Level, spent: Level | int, refill: Level | int, capacity: Level | int
) -> Level:
    """The bucket rule: min(level − spent + refill, capacity).

    It is written without `min`, so that it serves integers, arrays and kernels alike.
    """
    unclipped = level - spent + refill
    overflow = (unclipped - capacity) * (unclipped > capacity)
    return unclipped - overflow  # type: ignore[return-value]


@dataclass(frozen=True)
class Bucket:
    """The bucket of one budget.

    Attributes:
        budget: The budget's position in the system.
        size: The tokens that it holds.
        unit: What one token counts as in its level.
        increment: What a refill adds to its level.
        chance: The probability of a refill, in a slot where the budget applies.
        base: What such a slot adds in any case. It is 0 unless the rate is above 1.
    """

    budget: int
    size: int
    unit: int
    increment: int
    chance: float
    base: int = 0

    @classmethod
    def of(cls, budget: int, size: int, rate: float, refill: str) -> "Bucket":
        """The bucket of `size` tokens that gains `rate` of them per slot."""
        if refill == "random":
            base = math.ceil(rate) - 1
            return cls(budget, size, unit=1, increment=1, chance=float(rate - base), base=base)
        fraction = steady_rate(rate)
        return cls(
            budget, size, unit=fraction.denominator, increment=fraction.numerator, chance=1.0
        )

    @property
    def gain(self) -> int:
        """Another name for `increment`."""
        return self.increment

    @property
    def field(self) -> str:
        """What its level counts."""
        return "tokens" if self.unit == 1 else "credits"

    @property
    def capacity(self) -> int:
        """Its highest level."""
        return self.size * self.unit

    @property
    def rate(self) -> float:
        """Tokens gained per slot in which the budget applies."""
        return (self.base + self.chance * self.increment) / self.unit

    def rounds_down(self, rate: float) -> bool:
        """Whether it refills more slowly than the `rate` that was asked for."""
        return bool(self.rate < rate * (1 - 1e-9))


class Refill(NamedTuple):
    """One outcome of a slot for a bucket."""

    amount: int
    probability: float


def refills_of(bucket: Bucket, applies: bool) -> list[Refill]:
    """What a bucket may receive in one slot."""
    if not applies:
        return [Refill(0, 1.0)]
    more = Refill(bucket.base + bucket.increment, bucket.chance)
    if bucket.chance == 1:
        return [more]
    return [Refill(bucket.base, 1 - bucket.chance), more]


def steady_rate(rate: float) -> Fraction:
    """The fraction that steady refill uses for `rate`.

    A fraction with a denominator of up to 200 is kept. Any other rate is rounded down to the
    simplest fraction that loses at most 1% of it.
    """
    if rate < MIN_STEADY_RATE:
        raise ValueError(f"steady refill needs a rate of at least {MIN_STEADY_RATE}, got {rate}")
    rounding = 1e-12
    nearest = Fraction(rate).limit_denominator(EXACT_DENOMINATOR)
    if math.isclose(nearest, rate, rel_tol=rounding):
        return nearest
    numerators = itertools.count(max(1, math.floor(rate)))
    while True:
        numerator = next(numerators)
        denominator = math.ceil(numerator / rate * (1 - rounding))
        fraction = Fraction(numerator, denominator)
        if fraction >= rate * (1 - RATE_TOLERANCE):
            return fraction
