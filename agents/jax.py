"""The exact cost, gap and rates, with gradients, inside `jit`. Needs the `jax` extra.

JAX calls back to the chain solver of `evaluate`, which works on the host in 64 bits.
"""

# ruff: noqa: E402

from .support import extras

extras.require("jax")

import math
from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Discrete
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from token_envs.arrays import Floats
from token_envs.jax import JaxEnv, State
from token_envs.layout import fallbacks_at, strides_of
from token_envs.model import Model
from token_envs.tables import effective_actions

from .adapters.environments.stacks import model_of, without_jax
from .adapters.environments.steering import StateDriver
from .adapters.inspecting.layers import action_space_of, added_layer_names, is_transparent
from .adapters.isolation.sandbox import sandboxed
from .adapters.types import EnvLike
from .planning.chains.averages import Outcome, overspend
from .planning.chains.chain import Chain
from .planning.errors import SolverError
from .planning.markov.mdp import Mdp
from .planning.solver import optimal_cost, optimal_values_and_gains, optimum_of
from .policies.answers import sums_to_one
from .policies.policy import SUM_TOLERANCE, Policy
from .scoring.evaluation import OVERSPEND, beside_optimum
from .support.errors import gathering_caveats, warn

__all__ = ["oracle"]

RATE_ROUNDING = 1e-6  # the share by which a table of 32 bits can miss a budget that it meets


class Oracle:
    """The exact long-run cost of any table of probabilities, for `jit`, `vmap` and `grad`.

    A table has a row for each of `observations`, and a column for each action. A masked action
    counts as idling. If a row is no distribution, the result is NaN and a warning says why.

    Attributes:
        observations: Every observation, as the environment shows it, one to a row.
        masks: By observation and action, whether it is allowed.
        budgets: The rate that each budget allows.
        optimum: The least possible cost. With a hidden field, a lower bound on it.
        caveats: Those of the optimum. `evaluate` gives a table's own.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._mdp = Mdp(model)
        layout = model.layout
        if model.observation == "scaled":
            self.observations = jnp.asarray(layout.scale(layout.observations()))
        else:
            self.observations = jnp.asarray(layout.observations(), jnp.int32)
        self.masks = jnp.asarray(layout.masks.reshape(layout.size, -1))
        self.budgets = jnp.asarray(model.system.rates)
        with gathering_caveats() as doubts:
            self.optimum, _ = beside_optimum(0.0, lambda: optimal_cost(model))
        self.caveats = (*optimum_of(model, model.discount).caveats, *doubts)
        self._cost = _differentiable(self._cost_of, self._cost_gradient)
        self._gap = _differentiable(self._gap_of, self._gap_gradient)
        self._rates = _differentiable(self._rates_of, self._rate_gradients, self.budgets.shape)

    def cost(self, probabilities: ArrayLike) -> Array:
        """The average cost per slot, from the start.

        Its gradient is the rate at which the cost changes as a row moves towards an action. An
        entry is NaN where the cost may jump, or where 64 bits cannot resolve it.
        """
        return self._cost(self._checked(probabilities))

    def gap(self, probabilities: ArrayLike) -> Array:
        """(cost − optimum) / |optimum|. Without buckets, it is infinite if the table overspends.

        Its gradient is then NaN, as it is where a budget is just met.
        """
        return self._gap(self._checked(probabilities))

    def rates(self, probabilities: ArrayLike) -> Array:
        """For each budget, what is spent per slot among the slots where it applies.

        It is differentiable as `cost` is. The gradient is NaN for a budget that never applies.
        """
        table = self._checked(probabilities)
        return self._rates(table) if self.budgets.size else jnp.zeros(0, table.dtype)

    @cached_property
    def advantages(self) -> Array:
        """By observation and action, what a step loses. Their sum over a run is its regret.

        A masked action's is that of idling. Without buckets, they are the Lagrangian's.

        Raises:
            SolverError: If they cannot be certified.
        """
        regrets = optimal_values_and_gains(self._model).regrets.reshape(self.masks.shape)
        effective = effective_actions(np.asarray(self.masks), fallbacks_at(self._model.layout))
        table = np.take_along_axis(regrets, effective, axis=1)
        with jax.ensure_compile_time_eval():  # it may first be asked for inside `jit`
            return jnp.asarray(table)

    def index(self, state: State) -> Array:
        """The row of a table for the environment's state."""
        strides = strides_of(self._model.layout)[: len(self._model.buckets)]
        shown = state.system_state
        if self._model.system.hidden:
            shown = jnp.asarray(self._model.view.indices[: self._model.system.size], jnp.int32)[
                shown
            ]
        return state.levels @ jnp.asarray(strides, jnp.int32) + shown

    def _checked(self, probabilities: ArrayLike) -> Array:
        table = jnp.asarray(probabilities)
        if table.shape != self.masks.shape:
            raise ValueError(
                f"the table must have shape {self.masks.shape}, by observation and action, got "
                f"{table.shape}; for several tables, use jax.vmap"
            )
        return table.astype(jnp.promote_types(table.dtype, jnp.float32))

    def _cost_of(self, table: Floats) -> float:
        return self._averages(table).cost

    def _gap_of(self, table: Floats) -> float:
        averages = self._averages(table)
        if self._model.constrained and self._overspends(averages):
            return math.inf
        _, gap = beside_optimum(averages.cost, lambda: self.optimum)
        return gap

    def _rates_of(self, table: Floats) -> Floats:
        return np.array(self._averages(table).rates)

    def _cost_gradient(self, table: Floats) -> Floats:
        return self._gradient(self._chain(table))

    def _rate_gradients(self, table: Floats) -> Floats:
        """A rate is a ratio,  r = spent / slots,  so  ∇r = ∇(spent − r × slots) / slots."""
        system = self._model.system
        chain = self._chain(table)
        rates = chain.evaluate().outcome.rates
        slots = system.applies @ chain.system_occupancy.sum(axis=1)
        gradients = np.full((len(rates), *table.shape), np.nan)
        for k in np.flatnonzero(slots):
            surplus = system.spends[k] - rates[k] * system.applies[k, :, None]
            gradients[k] = self._gradient(chain, surplus) / slots[k]
        return gradients

    def _gradient(self, chain: Chain, cost: Floats | None = None) -> Floats:
        return self._model.view.by_observation(chain.gradient(cost)).reshape(self.masks.shape)

    def _gap_gradient(self, table: Floats) -> Floats:
        """The cost's gradient over |optimum|, unless the gap is infinite here or next to here."""
        slope = 1 / abs(self.optimum) if self.optimum else math.nan
        if self._model.constrained:
            averages = self._averages(table)
            budgets = self._model.system.rates
            is_just_met = np.isclose(averages.rates, budgets, rtol=RATE_ROUNDING, atol=0)
            if is_just_met.any() or self._overspends(averages):
                slope = math.nan
        return slope * self._cost_gradient(table)

    def _overspends(self, averages: Outcome) -> bool:
        return overspend(self._model.system, averages.rates, OVERSPEND) > RATE_ROUNDING

    def _averages(self, table: Floats) -> Outcome:
        return self._chain(table).evaluate().outcome

    def _chain(self, table: Floats) -> Chain:
        """Rows are normalised, so 1e-9 beside a rounded 1 still counts."""
        totals = table.sum(axis=1, keepdims=True)
        table = table / np.where(sums_to_one(table, SUM_TOLERANCE)[:, None], totals, 1)
        return Chain(self._model, Policy(self._model.layout, table), mdp=self._mdp)


def _differentiable(
    value_of: Callable[[Floats], Floats | float],
    gradient_of: Callable[[Floats], Floats],
    shape: tuple[int, ...] = (),
) -> Callable[[Array], Array]:
    """A JAX function of a table, from two on the host. The gradient runs only if it is needed."""

    @jax.custom_jvp
    def function(table: Array) -> Array:
        return _on_host(value_of, shape, table)

    @function.defjvp
    def derivative(tables: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (table,) = tables
        (tangent,) = tangents
        gradient = _on_host(gradient_of, (*shape, *table.shape), table)
        return function(table), jnp.sum(gradient * tangent, axis=(-2, -1))

    return jax.jit(function)


def _on_host(
    function: Callable[[Floats], Floats | float], shape: tuple[int, ...], table: Array
) -> Array:
    """Call `function` on a table in 64 bits; under `vmap`, on each. A failure gives NaN.

    Floats cross as words of 32 bits. The callback may run on a thread that is outside the caller's
    `jax.enable_x64`, where JAX would round them.
    """
    dtype = table.dtype
    words = (dtype.itemsize // 4,)

    def on_each(batch: Array) -> NDArray[np.uint32]:
        tables = np.ascontiguousarray(batch).view(dtype)[..., 0]
        batch_shape = tables.shape[:-2]
        results = np.full((*batch_shape, *shape), np.nan, dtype)
        for position in np.ndindex(batch_shape):
            try:
                results[position] = function(tables[position].astype(np.float64))
            except (ValueError, SolverError) as error:  # one bad seed must not stop the others
                warn(f"the oracle gives NaN for a table: {error}")
        return results[..., None].view(np.uint32)

    like = jnp.zeros((*shape, *words), jnp.uint32)
    argument = table[..., None].view(jnp.uint32)
    result = jax.pure_callback(on_each, like, argument, vmap_method="expand_dims")
    # Under `shard_map`, this tells JAX that the result differs between devices as the table does.
    result = result | (argument[0, 0] & 0)
    return jnp.asarray(result.view(dtype)[..., 0])


def oracle(env: JaxEnv | EnvLike) -> Oracle:
    """Solve an environment, so that tables of probabilities can be scored inside `jit`.

    Args:
        env: What `token_envs.jax.make` returned, with no wrapper. The oracle is for the `params`
            that came with it. A Gymnasium environment serves too.

    Returns:
        Its `observations`, `masks`, `budgets`, `optimum` and `advantages`, and the functions
            `cost`, `gap` and `rates`.

    Raises:
        ValueError: If `env` is not one sensor with a known model, is too large to solve, or has
            a wrapper that may change the actions.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from token_agents.jax import oracle
        >>> from token_envs.jax import make
        >>> exact = oracle(make("TokenAoII-v0")[0])
        >>> tokens, age = exact.observations.T
        >>> table = jnp.stack([age < 8, age >= 8], axis=1).astype(float)
        >>> print(f"{exact.gap(table):.2%}")
        6.11%
        >>> jax.grad(exact.cost)(table).shape
        (186, 2)
    """
    env = without_jax(env)
    model = model_of(env)
    if not isinstance(env, Model) and not is_transparent(env):
        _check_actions_pass_unchanged(env, model)
    return Oracle(model)


def _check_actions_pass_unchanged(env: EnvLike, model: Model) -> None:
    n_actions = len(model.layout.actions)
    with sandboxed(env, frozen=True) as stack:
        driver = StateDriver(stack)
        driver.restart(0)
        states = np.flatnonzero(driver.layout.allowed)
        is_unchanged = action_space_of(stack) == Discrete(n_actions) and all(
            np.array_equal(
                driver.effects_in(states, actions), driver.numbering.effects_in(states, actions)
            )
            for actions in np.arange(n_actions)[:, None].repeat(states.size, axis=1)
        )
    if not is_unchanged:
        raise ValueError(
            f"{' around '.join(added_layer_names(env))} changes the actions, and the oracle scores "
            "tables of the system's own; pass the bare environment, or use evaluate"
        )
