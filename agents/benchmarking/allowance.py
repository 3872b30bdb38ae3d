"""Hold a run to its allowance of steps."""


class Allowance:
    """A run may get one rollout further ahead of its checkpoints at each of them.

    That is what training for the difference between two checkpoints, rounded up, amounts to.
    """

    def __init__(self, checkpoints: list[int]) -> None:
        self._remaining = list(checkpoints)
        self._steps_ahead = 0

    def check(self, taken: int, rollout: int) -> None:
        """Call it at each checkpoint. It raises once the run cannot end within the rule."""
        allowance = self._remaining[-1]
        most = allowance + self._steps_ahead + rollout * len(self._remaining)
        if taken > most:
            raise ValueError(
                f"the agent took {taken:,} steps, and its budget is {allowance:,}; rollouts of "
                f"{rollout:,} steps would explain up to {most:,}"
            )
        checkpoint = self._remaining.pop(0)
        excused = min(taken - checkpoint, self._steps_ahead + rollout)
        self._steps_ahead = max(0, excused)
