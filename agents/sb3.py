"""Stable-Baselines3 on the batched environment, scored as it trains. Needs the `ppo` extra."""

# ruff: noqa: E402

from .support import extras

extras.require("ppo")

from stable_baselines3.common.callbacks import BaseCallback

from token_envs import checks

from .adapters.environments.stacks import problem_of
from .adapters.environments.vec_env import VecEnvAdapter
from .adapters.inspecting.foreign import log_own_row
from .adapters.types import EnvLike
from .api.scoring import convention_of, evaluate, evaluate_in_training, explainable
from .fleets.scoring.evaluation import FleetScore
from .scoring.evaluation import Score
from .scoring.explaining.losses import account_for

__all__ = ["ExactGapCallback", "VecEnvAdapter"]


class ExactGapCallback(BaseCallback):
    """Log `exact/cost` and `exact/gap` during any training run, in rows of their own.

    The model is scored through its training environment, with any running statistics as they
    stand. Training goes on exactly as it would without the callback.

    Args:
        env: The system on which to score, if that is not the one being trained on. Its own
            wrappers are used only if the training environment cannot be.
        every: Steps between scores. The final model is scored too.
        deterministic: As for `evaluate`.
        masked: As for `evaluate`.
        losses: Also log the `totals` of `explain`, as `exact/loss_sending` and so on.

    Attributes:
        history: The (steps, score) pairs so far.

    Raises:
        ValueError: If `env` has no model; or, as training starts, if `evaluate` refuses the agent.

    Examples:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import A2C
        >>> from token_agents.sb3 import ExactGapCallback
        >>> callback = ExactGapCallback(every=20)
        >>> _ = A2C("MlpPolicy", gym.make("token_envs:TokenAoII-v0")).learn(30, callback)
        >>> [steps for steps, score in callback.history]
        [20, 30]
    """

    def __init__(
        self,
        env: EnvLike | None = None,
        every: int = 10_000,
        *,
        deterministic: bool = True,
        masked: bool | None = None,
        losses: bool = False,
    ) -> None:
        super().__init__()
        self._target = None if env is None else problem_of(env)
        self.env = env
        self.every = checks.integer("every", every, 1)
        self.deterministic = deterministic
        self.masked = masked
        self.losses = losses
        self.history: list[tuple[int, Score | FleetScore]] = []

    def _on_training_start(self) -> None:
        if not self.history:
            self._values_of(self._score())  # to be refused now, and not after hours

    def _on_step(self) -> bool:
        is_due = self.num_timesteps % self.every < self.training_env.num_envs
        if is_due:
            self._log(self._score())
        return True

    def _on_training_end(self) -> None:
        self._log(self._score())

    def _score(self) -> Score | FleetScore:
        convention = convention_of(self.deterministic, None, None, self.masked)
        try:
            if self._target is None:  # it is kept, so that its optimum is solved for only once
                self._target = problem_of(self.training_env)
            return evaluate_in_training(self._target, self.training_env, self.model, convention)
        except ValueError:
            if self.env is None:
                raise
        return evaluate(self.env, self.model, deterministic=self.deterministic, masked=self.masked)

    def _values_of(self, score: Score | FleetScore) -> dict[str, float]:
        values = {"exact/cost": score.cost, "exact/gap": score.gap}
        if self.losses:
            assert self._target is not None
            model = explainable(self._target)
            assert isinstance(score, Score)
            for kind, loss in account_for(model, score._chain).totals.items():
                values[f"exact/loss_{kind}"] = loss
        return values

    def _log(self, score: Score | FleetScore) -> None:
        self.history.append((self.num_timesteps, score))
        log_own_row(self.model, self._values_of(score), self.num_timesteps)
