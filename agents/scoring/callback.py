"""Score a Stable-Baselines3 model while it trains."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from token_envs import checks
from token_envs.fleets.model import Fleet

from ..policies.policy import Policy
from ..support.stacks import identity, problem_of
from .evaluation import Score, evaluate, fleet_score
from .fleets.exact import FleetScore, measure_fleet
from .tabulation import tabulate


class ExactGapCallback(BaseCallback):
    """Log `exact/cost` and `exact/gap` during any training run, in rows of their own.

    The model is scored through its training environment, with any running statistics as they
    stand. Training goes on exactly as it would without the callback.

    Args:
        env: The system on which to score, if that is not the one being trained on. Its own
            wrappers are used only if the training environment cannot be.
        every: Steps between scores. The final model is scored too.
        deterministic: As for `evaluate`.

    Attributes:
        history: The (steps, score) pairs so far.

    Raises:
        ValueError: If `env` has no model; or, as training starts, if `evaluate` refuses the agent.
    """

    def __init__(self, env: Any = None, every: int = 10_000, *, deterministic: bool = True) -> None:
        super().__init__()
        self._target = None if env is None else problem_of(env)
        self.env, self.every = env, checks.integer("every", every, 1)
        self.deterministic = deterministic
        self.history: list[tuple[int, Score | FleetScore]] = []

    def _on_training_start(self) -> None:
        if not self.history:
            self._score()  # to be refused now, and not after hours

    def _on_step(self) -> bool:
        if self.num_timesteps % self.every < self.training_env.num_envs:
            self._log(self._score())
        return True

    def _on_training_end(self) -> None:
        self._log(self._score())

    def _score(self) -> Score | FleetScore:
        try:
            fleet = problem_of(self.training_env)
            if isinstance(fleet, Fleet) and identity(fleet) == identity(self._target or fleet):
                agent = self.training_env, self.model, self.deterministic
                return fleet_score(fleet, measure_fleet(*agent, frozen=True))
            model, table = tabulate(self.training_env, self.model, self.deterministic, frozen=True)
            self._target = self._target or model
            return evaluate(self._target, Policy(model.layout, table))
        except ValueError:
            if self.env is None:
                raise
        return evaluate(self.env, self.model, deterministic=self.deterministic)

    def _log(self, score: Score | FleetScore) -> None:
        self.history.append((self.num_timesteps, score))
        # What the algorithm has recorded belongs in the row that it will write itself.
        logger = self.logger
        records: list[Any] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
        pending = [dict(record) for record in records]
        for record in records:
            record.clear()
        logger.record("exact/cost", score.cost)
        logger.record("exact/gap", score.gap)
        logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        logger.dump(self.num_timesteps)
        for record, values in zip(records, pending, strict=True):
            record.update(values)
