"""The JAX environment of any one sensor's system. It has the dynamics of `TokenEnv`."""

from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import checks
from ..actions import IDLE, check_strict
from ..buckets import next_level
from ..model import Description, Model, build
from ..registration import ENTRY_POINT, EPISODE_STEPS, FLEET_ENTRY_POINT
from . import spaces
from .params import INT32_MAX, NO_LIMIT, Params, params_of, time_limit
from .sampling import draws, is_below

Info = dict[str, Array]

# A method is compiled once for each environment, as in gymnax.
compiled = partial(jax.jit, static_argnums=0)


class State(NamedTuple):
    """Where an episode is.

    Attributes:
        levels: Each bucket's.
        system_state: The index of the system's state.
        time: The steps taken in this episode.
    """

    levels: Array
    system_state: Array
    time: Array

    def replace(self, **changes: Any) -> "State":
        """A copy with these changes."""
        return self._replace(**changes)


class JaxEnv:
    """Pure functions with gymnax's interface, for `jit`, `vmap` and `scan`. `make` gives one.

    Observations, rewards and actions are those of the Gymnasium environment, in 32 bits. Every
    number comes from `params`, which is `default_params` if it is left out.

    Attributes:
        model: The system and its buckets, as `make` built them.
        default_params: Their tables.
        name: The id.
        num_actions: The first idles.
        obs_shape: That of one observation.
    """

    supports_transition_gradients = False
    transition_gradients_enabled = False

    def __init__(self, model: Model, max_steps_in_episode: int = EPISODE_STEPS) -> None:
        self.model = model
        self.default_params = params_of(model, max_steps_in_episode)
        self.name = model.env_id or "unregistered"
        self.num_actions = len(model.system.actions)
        self.obs_shape = (len(model.layout.fields),)
        self._is_scaled = model.observation == "scaled"

    @compiled
    def reset(self, key: Array, params: Params | None = None) -> tuple[Array, State]:
        """The first observation and state of an episode. The buckets are empty."""
        return self.reset_env(key, params)

    @compiled
    def step(
        self, key: Array, state: State, action: ArrayLike, params: Params | None = None
    ) -> tuple[Array, State, Array, Array, Array, Info]:
        """One slot: the observation, state, reward, `terminated`, `truncated` and info.

        An action that is masked, or is no action at all, counts as idling. Episodes never
        terminate. One that is truncated is reset in the same step.

        The info has `action_mask` for the observation returned, `cost` for each budget,
        `invalid_action`, `final_observation` from before any reset, and both flags.
        """
        params = params or self.default_params
        final_observation, final_state, reward, terminated, info = self.step_env(
            key, state, action, params
        )
        truncated = self.is_truncated(final_state, params)
        first_state = _first_state(_draws_of_step(key, state)[0], params)
        next_state = jax.tree.map(partial(jnp.where, truncated), first_state, final_state)
        info |= {
            "action_mask": self.action_mask(next_state, params),
            "final_observation": final_observation,
            "terminated": terminated,
            "truncated": truncated,
        }
        return self.get_obs(next_state, params), next_state, reward, terminated, truncated, info

    def reset_env(self, key: Array, params: Params | None = None) -> tuple[Array, State]:
        """`reset`, uncompiled."""
        params = params or self.default_params
        (draw,) = draws(key, 1)
        state = _first_state(draw, params)
        return self.get_obs(state, params), state

    def step_env(
        self, key: Array, state: State, action: ArrayLike, params: Params | None = None
    ) -> tuple[Array, State, Array, Array, Info]:
        """`step` with no time limit: the observation, state, reward, `terminated` and info."""
        params = params or self.default_params
        action = jnp.reshape(action, ())
        is_picked = jnp.arange(params.possible.shape[1]) == action
        is_valid = jnp.any(is_picked & self.action_mask(state, params))
        action = jnp.where(is_valid, action.astype(jnp.int32), IDLE)

        random = _draws_of_step(key, state)
        next_state = State(
            levels=_next_levels(random[2:], state, action, params),
            system_state=_next_system_state(random[1], state, action, params),
            time=state.time + 1,
        )
        reward = params.rewards[state.system_state, action]
        info = {
            "action_mask": self.action_mask(next_state, params),
            "cost": params.charges[state.system_state, action],
            "invalid_action": ~is_valid,
        }
        return self.get_obs(next_state, params), next_state, reward, jnp.asarray(False), info

    def is_truncated(self, state: State, params: Params | None = None) -> Array:
        """Whether the episode has reached its time limit."""
        limit = (params or self.default_params).max_steps_in_episode
        return state.time >= jnp.where(limit == NO_LIMIT, INT32_MAX, limit)

    def is_terminated(self, state: State, params: Params | None = None) -> Array:
        """Never."""
        return jnp.zeros_like(state.time, jnp.bool_)

    is_terminal = is_terminated

    def discount(self, state: State, params: Params | None = None) -> Array:
        """1, as in any state that has not terminated."""
        return jnp.ones_like(state.time, jnp.float32)

    def with_transition_gradients(self) -> "JaxEnv":
        """Refused, since states are whole numbers."""
        raise ValueError(f"{self.name} has no transition gradients; see token_agents.jax.oracle")

    def action_mask(self, state: State, params: Params | None = None) -> Array:
        """For each action, whether the system allows it and the buckets hold what it spends."""
        params = params or self.default_params
        is_affordable = state.levels[..., None, :] >= params.prices[state.system_state]
        return params.possible[state.system_state] & is_affordable.all(axis=-1)

    def observe(
        self, key: Array, state: State, action: object, params: Params | None = None
    ) -> Array:
        """`get_obs`, with the arguments that gymnax gives."""
        return self.get_obs(state, params)

    def get_obs(self, state: State, params: Params | None = None, key: object = None) -> Array:
        """Each bucket's level, and then the system's fields that are not hidden."""
        params = params or self.default_params
        values = jnp.concatenate([state.levels, params.field_values[state.system_state]], axis=-1)
        if self._is_scaled:
            # The maximum is always `highs`. Without it, the compiler would multiply by 1 / highs,
            # and the highest value could come out as 0.99999994.
            values = values.astype(jnp.float32)
            return values / jnp.maximum(params.highs, values)
        return values

    def action_space(self, params: Params | None = None) -> Any:
        """`Discrete`."""
        return spaces.classes().Discrete(self.num_actions)

    def observation_space(self, params: Params | None = None) -> Any:
        """A `Box` of int32 up to each field's highest value, or of float32 up to 1.

        It starts at 0, but for a field that can be negative.
        """
        params = params or self.default_params
        shape = self.obs_shape
        is_signed = self.model.layout.lows < 0
        if self._is_scaled:
            low = -jnp.asarray(is_signed, jnp.float32) if is_signed.any() else 0.0
            return spaces.classes().Box(low, 1.0, shape, jnp.float32)
        capacities = params.buckets.capacity
        lows = jnp.concatenate([jnp.zeros_like(capacities), params.field_values.min(axis=0)])
        highs = jnp.concatenate([capacities, params.field_values.max(axis=0)])
        return spaces.classes().Box(jnp.minimum(lows, 0), highs, shape, jnp.int32)

    def state_space(self, params: Params | None = None) -> Any:
        """A `Dict` with the fields of `State`."""
        params = params or self.default_params
        classes = spaces.classes()
        capacities = params.buckets.capacity
        return classes.Dict(
            {
                "levels": classes.Box(
                    jnp.zeros_like(capacities), capacities, capacities.shape, jnp.int32
                ),
                "system_state": classes.Discrete(len(params.field_values)),
                "time": classes.Box(0, INT32_MAX - 1, (), jnp.int32),
            }
        )

    def __repr__(self) -> str:
        return f"JaxEnv({self.name}: {self.model.layout})"


def _draws_of_step(key: Array, state: State) -> Array:
    """One for a reset, one for the system, and one for each bucket."""
    return draws(key, 2 + state.levels.size)


def _first_state(draw: Array, params: Params) -> State:
    return State(
        levels=jnp.zeros_like(params.buckets.capacity),
        system_state=params.start.sample(0, draw),
        time=jnp.zeros((), jnp.int32),
    )


def _next_levels(random: Array, state: State, action: Array, params: Params) -> Array:
    """Spend from each bucket and refill it. The loop compiles to quicker code than a short axis."""
    if not state.levels.size:
        return state.levels
    buckets = params.buckets
    levels = []
    for k in range(state.levels.size):
        level = state.levels[k]
        gets_extra = is_below(random[k], buckets.extra_threshold[k])
        refill = buckets.sure_refill[k] + buckets.extra_refill[k] * gets_extra
        refill *= params.applies[state.system_state, k]
        spent = params.prices[state.system_state, action, k]
        levels.append(next_level(level, spent, refill, buckets.capacity[k]))  # type: ignore[type-var]
    return jnp.stack(levels)


def _next_system_state(draw: Array, state: State, action: Array, params: Params) -> Array:
    n_actions = params.possible.shape[1]
    return params.transitions.sample(n_actions * state.system_state + action, draw)


def make(id: Description, **parameters: Any) -> tuple[JaxEnv, Params]:
    """Make one sensor's environment for JAX.

    Args:
        id: A registered id, your own included. Or a `System`, or a function that returns one.
        **parameters: As for `gym.make`: the system's own, `b_max`, `refill`, `observation`,
            `hidden` and `max_episode_steps`. With −1 for that, an episode lasts 2³¹ − 1 steps.

    Returns:
        The environment, and the `params` to pass to it.

    Raises:
        ValueError: For a fleet, a log replay, `strict` or `render_mode`; for a parameter out of
            its range; or if a number of the system does not fit 32 bits.

    Examples:
        >>> import jax
        >>> from token_envs.jax import make
        >>> env, params = make("TokenAoI-v0", alpha=1.0, p_s=1.0)
        >>> key = jax.random.key(0)
        >>> observation, state = env.reset(key, params)
        >>> env.action_mask(state, params).tolist()  # no token yet
        [True, False]
        >>> observation, state, reward, _, _, info = env.step(key, state, 0, params)
        >>> observation.tolist(), float(reward)
        ([1, 2], -1.0)
    """
    options = _registered_options(id) if isinstance(id, str) else {"system": id}
    options |= parameters
    if check_strict(options.pop("strict", False)):
        raise ValueError(
            "strict=True needs to raise, which a compiled step cannot; read info['invalid_action']"
        )
    if options.pop("render_mode", None) is not None:
        raise ValueError("render_mode is not available in JAX; use gym.make to render")

    steps = time_limit("max_episode_steps", options.pop("max_episode_steps", None))
    env = JaxEnv(build(**options), steps)
    return env, env.default_params


def _registered_options(env_id: str) -> dict[str, Any]:
    """The arguments that `gym.make` would use for an id, which may start with "module:"."""
    module, _, name = env_id.rpartition(":")
    if module:
        import_module(module)
    if name == "LogReplay-v0":
        raise ValueError("LogReplay-v0 replays a log, so it has no tables for JAX; use gym.make")
    if name in gym.registry and gym.registry[name].entry_point == FLEET_ENTRY_POINT:
        raise ValueError(f"{name} is a fleet, and JAX takes one sensor; use gym.make_vec")

    sensors = [each for each, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]
    spec = gym.registry[checks.choice("id", name, sensors)]
    return {"max_episode_steps": spec.max_episode_steps, **spec.kwargs}
