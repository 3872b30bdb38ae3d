"""Step control for inexact, regularised policy iteration: how far each step looks, and how exactly.

Two settings are steered, from the spans of the gain bounds and the numbers of changed actions.

- The *regularisation* ε makes a step look about 1/ε slots ahead. It rises when a linear solve fails
  or rounding errors choose actions, and falls when it alone keeps the bounds apart.
- The *forcing term* sets the relative accuracy of the linear solves. It starts out rough, which is
  enough for most problems, and falls whenever an error is seen to have done harm.
"""

import math

LEAST_REGULARISATION = 1e-26
FAR_REGULARISATION = 1e-13  # for a policy that is nearly optimal, so that one step may finish
USUAL_REGULARISATION = 1e-9
CALM_REGULARISATION = 1e-6
# For values from a coarser model. They are right at long range, which should not be disturbed.
WARM_REGULARISATION = 1e-3
MOST_REGULARISATION = 0.1

EXACT = 1e-9  # a solve of this accuracy counts as exact
FINEST = 1e-11

# Multiples of the narrowest span so far.
SOUND = 3
BLOWN_UP = 100

RESTLESS_STEPS = 3
FEW_CHANGES = 3


class StepControl:
    """The settings of the next step, and the rules that change them.

    Args:
        span: Of the first values.
        forcing_term: The linear solver's own first choice.
        n_levels: The buckets' levels. If a threshold moves, so many actions change.
        regularisation: The first step's.
    """

    def __init__(
        self,
        span: float,
        forcing_term: float,
        n_levels: int,
        regularisation: float = USUAL_REGULARISATION,
    ) -> None:
        self.regularisation = regularisation
        self.forcing_term = forcing_term
        self.narrowest_span = span
        self._n_levels = n_levels
        self._usual_regularisation = USUAL_REGULARISATION
        self._restless_steps = 0
        self._span_at_tie_break = math.inf

    def accuracy(self, span: float, tolerance: float, aim: float, changed_actions: int) -> float:
        """For the next solve. A policy that is still changing does not deserve an accurate one."""
        relative_span = span * aim / tolerance
        unrest = min(changed_actions / self._n_levels, relative_span)
        enough_to_finish = 10 * tolerance / max(span, tolerance)
        return max(self.forcing_term * min(max(unrest, enough_to_finish), 1), FINEST)

    def record_failure(self) -> None:
        """The linear solve failed. A shorter view makes an easier system."""
        self.regularisation = min(1000 * self.regularisation, MOST_REGULARISATION)

    def has_blown_up(self, span: float) -> bool:
        """Whether errors seem to have chosen actions. Such a policy takes long to mend."""
        return self.forcing_term > EXACT and span > BLOWN_UP * self.narrowest_span

    def start_again_exactly(self, span: float) -> None:
        """Go back to the first values, which have this span, and solve exactly from now on."""
        self.narrowest_span = span
        self.forcing_term = EXACT

    def was_too_rough(self, accuracy: float, rise: float, span: float) -> bool:
        """Whether a step raised the upper gain bound, which an exact one never does."""
        return accuracy > EXACT and rise > 0.1 * span

    def tighten(self) -> None:
        """Prepare to take a step again, more exactly."""
        self.forcing_term /= 30

    def margin(self, span: float) -> float:
        """What an action must gain to replace the incumbent: more than a solve's error."""
        return 1e-4 * min(span, self.narrowest_span)

    def should_break_ties(self, span: float, narrowing: float, changed_actions: int) -> bool:
        """Whether to send all ties to idling in one step.

        When many actions tie, improvement changes only a few states in each iteration.
        """
        is_creeping = narrowing < 2 and 0 < changed_actions <= FEW_CHANGES
        if not is_creeping or not span < self._span_at_tie_break / 10:
            return False
        self._span_at_tie_break = span
        return True

    def record(self, span: float, narrowing: float, changed_actions: int, accuracy: float) -> bool:
        """Learn from a step that divided the span by `narrowing`. Return whether it is *sound*.

        A policy that traps the chain has vast values. Those may choose the next policy, but the
        next step starts from the last sound values.
        """
        is_restless = changed_actions > 0 and accuracy <= EXACT and span > self.narrowest_span / 2
        self._restless_steps = self._restless_steps + 1 if is_restless else 0
        if self._is_oscillating():
            self.regularisation = CALM_REGULARISATION
            self._usual_regularisation = CALM_REGULARISATION

        is_settling = changed_actions < self._n_levels or narrowing > 2
        if changed_actions == 0 and narrowing < 10:
            self.regularisation = max(self.regularisation / 30, LEAST_REGULARISATION)
        elif self.regularisation > self._usual_regularisation and is_settling:
            self.regularisation /= 5

        is_sound = span <= SOUND * self.narrowest_span or changed_actions == 0
        if is_sound:
            self.narrowest_span = min(self.narrowest_span, span)
        else:
            self.forcing_term /= 3
        return is_sound

    def _is_oscillating(self) -> bool:
        """Over a billion slots, rounding errors add up and choose actions."""
        looks_far = USUAL_REGULARISATION / 10 < self.regularisation < CALM_REGULARISATION
        return looks_far and self._restless_steps == RESTLESS_STEPS
