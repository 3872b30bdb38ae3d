"""A model's tables as JAX arrays of 32 bits. The system and its buckets stay apart."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..arrays import Floats
from ..model import Model
from ..registration import EPISODE_STEPS
from ..rows import Rows
from .sampling import Distributions, as_threshold, as_words

INT32_MAX = 2**31 - 1
NO_LIMIT = -1
FLOAT32 = np.finfo(np.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Buckets:
    """By bucket: what a slot adds in any case, what it may add, how likely, and the most."""

    sure_refill: Array
    extra_refill: Array
    extra_threshold: Array
    capacity: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params:
    """All the numbers of an environment, as a pytree. Those of the same shape can be stacked.

    Attributes:
        max_steps_in_episode: The step at which an episode is truncated.
        start: The distribution of the first system state.
        transitions: Row `n_actions × s + a` is the distribution of the next one.
        field_values: By system state, the value of each field that is not hidden.
        highs: What `observation="scaled"` divides each field by.
        rewards: By system state and action.
        charges: By system state, action and budget.
        possible: By system state and action, whether full buckets allow it.
        prices: By system state, action and bucket, what is taken from the level.
        applies: By system state and bucket.
        buckets: Their refills and capacities.
    """

    max_steps_in_episode: int | Array
    start: Distributions
    transitions: Distributions
    field_values: Array
    highs: Array
    rewards: Array
    charges: Array
    possible: Array
    prices: Array
    applies: Array
    buckets: Buckets

    def replace(self, **changes: Any) -> "Params":
        """A copy with these changes, such as another `max_steps_in_episode`.

        That means what `max_episode_steps` does in `make`. A traced one cannot be checked.
        """
        name = "max_steps_in_episode"
        if name in changes and not isinstance(changes[name], Array | np.ndarray):
            changes[name] = time_limit(name, changes[name])
        return dataclasses.replace(self, **changes)


def time_limit(name: str, steps: Any) -> int:
    """The steps of an episode. None stands for the default, and −1 for the most that fit."""
    if steps is None:
        return EPISODE_STEPS
    return INT32_MAX if steps == NO_LIMIT else checks.integer(name, steps, 1, INT32_MAX)


def params_of(model: Model, max_steps_in_episode: int) -> Params:
    """It refuses a model that 32 bits cannot hold."""
    _check_integers(model)
    system = model.system
    if system.fallbacks.any():
        raise ValueError(
            "in JAX, action 0 replaces a masked one, so it must be allowed and free in every "
            "state; make the idle action the first"
        )
    layout = model.state_layout
    starts = np.flatnonzero(system.start)
    start_row = Rows(np.array([0, starts.size]), starts, system.start[starts])
    return Params(
        max_steps_in_episode=max_steps_in_episode,
        start=Distributions.of(start_row),
        transitions=Distributions.of(system.rows),
        field_values=jnp.asarray(model._shown_values, jnp.int32),
        highs=jnp.asarray(model.layout.highs, jnp.float32),
        rewards=_as_float32("cost", 0.0 - system.cost * system.allowed),
        charges=_as_float32("spend", np.moveaxis(system.spends * system.allowed, 0, -1)),
        possible=jnp.asarray(system.allowed),
        prices=jnp.asarray(np.moveaxis(layout.prices, 0, -1), jnp.int32),
        applies=jnp.asarray(layout.applies.T),
        buckets=_buckets_of(model),
    )


def _buckets_of(model: Model) -> Buckets:
    sure_refills = []
    probabilities = []
    for bucket in model.buckets:
        is_sure = bucket.chance == 1  # which has no threshold below 2⁶⁴
        sure_refills.append(bucket.base + bucket.increment if is_sure else bucket.base)
        probabilities.append(0.0 if is_sure else bucket.chance)
    return Buckets(
        sure_refill=jnp.array(sure_refills, jnp.int32),
        extra_refill=jnp.array([bucket.increment for bucket in model.buckets], jnp.int32),
        extra_threshold=as_words(as_threshold(probabilities)),
        capacity=jnp.array([bucket.capacity for bucket in model.buckets], jnp.int32),
    )


def _check_integers(model: Model) -> None:
    for bucket in model.buckets:
        before_clipping = bucket.capacity + bucket.base + bucket.increment
        if before_clipping > INT32_MAX:
            raise ValueError(
                f"a bucket of {bucket.size:,} tokens counts to {before_clipping:,} {bucket.field}, "
                f"and JAX's 32 bits hold {INT32_MAX:,}; lower b_max, or use refill='random'"
            )
    for name, values in model.system.fields.items():
        farthest = max(values[0], values[-1], key=abs)
        if abs(farthest) > INT32_MAX:
            raise ValueError(
                f"field {name!r} goes up to {farthest:,}, and JAX's 32 bits hold {INT32_MAX:,}; "
                "count it from a value nearer to 0"
            )


def _as_float32(name: str, values: Floats) -> Array:
    sizes = abs(values[values != 0])
    is_lost = (sizes < FLOAT32.tiny) | (sizes > FLOAT32.max)
    if is_lost.any():
        raise ValueError(
            f"a {name} of size {sizes[is_lost][0]:g} does not fit JAX's 32 bits, which hold 0 and "
            f"sizes from {FLOAT32.tiny:.2g} to {FLOAT32.max:.2g}; use another unit"
        )
    return jnp.asarray(values, jnp.float32)
