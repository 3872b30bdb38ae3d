"""Score a Stable-Baselines3 model while it trains."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from token_envs import checks

from ..policies.policy import model_of
from .evaluation import Score, evaluate


class ExactGapCallback(BaseCallback):
    """Log `exact/cost` and `exact/gap` during any training run.

    Args:
        env: One environment like those being trained on, with the same observation wrappers.
        every: Steps between scores. The final model is scored too.
        deterministic: As for `evaluate`.

    Attributes:
        history: The (steps, score) pairs so far.

    Raises:
        ValueError: If `env` has no model, or `evaluate` refuses the agent.
    """

    def __init__(self, env: Any, every: int = 10_000, *, deterministic: bool = True) -> None:
        super().__init__()
        model_of(env)
        self.env, self.every = env, checks.integer("every", every, 1)
        self.deterministic = deterministic
        self.history: list[tuple[int, Score]] = []

    def _on_step(self) -> bool:
        if self.num_timesteps % self.every < self.training_env.num_envs:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        score = evaluate(self.env, self.model, deterministic=self.deterministic)
        self.history.append((self.num_timesteps, score))
        self.logger.record("exact/cost", score.cost)
        self.logger.record("exact/gap", score.gap)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
