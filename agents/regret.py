"""Report regret against the optimal average cost while an agent runs.

Stored `EnvSpec`s name this module, so it stays at the top of the package.
"""

import copy
import weakref
from typing import Any, Self, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from token_envs.arrays import Env, Envs, Info, Observation
from token_envs.hooks import RESET
from token_envs.model import Model, check_in_full_view

from .adapters.environments.stacks import problem_of
from .adapters.inspecting.layers import bases
from .adapters.isolation.taps import tapped
from .api.solving import optimum
from .planning.solver import optimum_of
from .scoring.regret.charges import Charges
from .support.caveats import Caveats
from .support.errors import gathering_caveats


class _AlsoForBatches:
    """Given a vector environment, the class makes a vector wrapper instead."""

    def __new__(cls, env: Env | Envs | None = None, *args: object, **kwargs: object) -> Any:
        if not isinstance(env, VectorEnv):
            return super().__new__(cls)
        from .scoring.regret.batches import RecordBatchRegret

        return RecordBatchRegret(tapped(env), *_solved(env))


class RecordRegret(
    _AlsoForBatches, gym.Wrapper[Observation, Any, Observation, Any], RecordConstructorArgs
):
    """Keeps the regret so far, as attributes and in `info`.

    The sums run on across episodes. A step of a deep copy counts in the original too, so those of
    `train` do. Steps in other processes do not. Put this inside any wrapper that changes rewards.

    Args:
        env: One of these environments, or any with a table `P`. For a Gymnasium vector
            environment the result is a vector wrapper, in which each of the four sums has a first
            axis for the copies.

    Attributes:
        optimum: The optimal average cost.
        regret: The cost so far, less the optimum of as many slots. Luck can make it negative.
        expected_regret: The sum of the optimal advantages of the actions taken. It grows as
            `regret` does, with far less noise, and stays 0 for the optimum. A fleet's is None.
        violation: By budget, what has been spent beyond its rate; it is negative while some is
            left. It is 0 where buckets keep the budgets.
        resets: The resets after the first.
        caveats: Those of the optimum.

    Raises:
        ValueError: If `env` has no model, or the model is too large to solve.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import RecordRegret
        >>> env = RecordRegret(gym.make("token_envs:TokenAoII-v0"))
        >>> _ = env.reset(seed=0)
        >>> *_, info = env.step(0)  # the first slot costs nothing, and idling there is optimal
        >>> round(info["regret"], 4), info["expected_regret"]
        (-5.9682, 0.0)
    """

    _originals: tuple[weakref.ref[Self], ...] = ()  # that this is a copy of

    def __init__(self, env: Env) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"expected a Gymnasium environment, single or vector, got {env!r}; in a "
                "Stable-Baselines3 VecEnv, wrap each copy"
            )
        RecordConstructorArgs.__init__(self)
        self.optimum, self._charges, self.caveats = _solved(env)
        gym.Wrapper.__init__(self, tapped(env))
        self.regret = 0.0
        self.expected_regret: Any = None if self._charges.regrets is None else 0.0
        self.violation = np.zeros(self._charges.n_budgets)
        self.violation.flags.writeable = False  # infos share it, until a step makes a new one
        self._resets = -1
        (self._base,) = bases(self.env)

    @property
    def resets(self) -> int:
        """The resets after the first."""
        return max(self._resets, 0)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        trail: list[int] = []
        outer_trail, self._base._trail = self._base._trail, trail
        try:
            observation, info = self.env.reset(seed=seed, options=options)
        finally:
            self._base._trail = outer_trail
        self._record(0.0, trail, info)
        return observation, info

    def step(self, action: object) -> tuple[Observation, SupportsFloat, bool, bool, Info]:
        base = self._base
        trail: list[int] = []
        outer_trail, base._trail = base._trail, trail
        try:
            results = self.env.step(action)
        finally:
            base._trail = outer_trail
        self._record(-float(results[1]) - self.optimum, trail, results[4])
        return results

    def _record(self, regret: float, trail: list[int], info: Info) -> None:
        self._add(regret, trail)
        for reference in self._originals:
            original = reference()
            if original is not None:
                original._add(regret, trail)
        if self._base._trail is not None:  # another of these wrappers lies further out
            self._base._trail += trail

        info["regret"] = self.regret
        if self.expected_regret is not None:
            info["expected_regret"] = self.expected_regret
        info["violation"] = self.violation
        info["resets"] = self._resets

    def _add(self, regret: float, trail: list[int]) -> None:
        self.regret += regret
        charges = self._charges
        for pair in trail:
            if pair == RESET:
                self._resets += 1
                continue
            if charges.regrets is not None:
                self.expected_regret += charges.regrets.item(pair)
            if charges.excess is not None:
                self.violation = self.violation + charges.excess[pair]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self.__getstate__(), memo))
        alive = [reference for reference in self._originals if reference() is not None]
        twin._originals = (weakref.ref(self), *alive)
        return twin

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_originals"}

    def _count_apart(self) -> None:
        """From now on, add nothing to the wrappers that this is a copy of."""
        vars(self).pop("_originals", None)


def _solved(env: Env | Envs) -> tuple[float, Charges, Caveats]:
    """The optimum, what each step is charged beside it, and the caveats of both."""
    problem = problem_of(env)
    if isinstance(problem, Model):
        why = "against a bound, regret would grow for ever even for the best agent"
        check_in_full_view(problem, "RecordRegret", why)
    with gathering_caveats() as doubts:
        cost = optimum(problem)
        charges = Charges.of(problem)
    return cost, charges, (*optimum_of(problem).caveats, *doubts)
