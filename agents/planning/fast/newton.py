"""Policy iteration as an inexact, regularised Newton method on Th − h = g.

`methods/policy_iteration.py` is the plain form, which evaluates each policy in full. Here one
linear solve corrects the values of the last step,

    (I − (1 − ε) P) x + g = c + Ph − h,        h  ←  h + (1 − ε) x,

and is only as accurate as `StepControl` asks. The regularisation ε acts on the correction alone, so
it does not move the fixed point. Steps from the same h are policy iteration for one discounted
problem, which must end, and with gain bounds no wider than those of h.

`StepControl` steers two settings, from the spans of the gain bounds and the changed actions.

- The *regularisation* ε makes a step look about 1/ε slots ahead. It rises when a linear solve fails
  or rounding errors choose actions, and falls when it alone keeps the bounds apart.
- The *forcing term* sets the relative accuracy of the linear solves. It starts out rough, which is
  enough for most problems, and falls whenever an error is seen to have done harm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions

from ..markov.bellman import improve, last_true, select
from ..markov.certificate import ROUNDING, CertifiedBackup, Guess, PlanningProblem, added
from ..markov.sparse_mdp import SparseMdp
from .value_iteration import look_ahead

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

NOISY = 1e-13  # with less regularisation, values are so vast that rounding shows in them
# While the policy changes, backups look ahead: first a few slots, then twice as many each time.
LOOK_AHEAD_SLOTS = (8, 64)


class Step(NamedTuple):
    """The state after one iteration."""

    backup: CertifiedBackup
    changed_actions: int


class _Trial(NamedTuple):
    backup: CertifiedBackup
    policy: Actions  # looking ahead may have improved it already
    rise: float  # of the upper gain bound, above what an exact solve could give


def newton_steps(
    problem: PlanningProblem, guess: Guess | None, explicit: SparseMdp | None = None
) -> Iterator[Step]:
    """Improve `guess`, by default the greedy baseline, for as long as the caller goes on.

    With the `explicit` matrices, a policy that keeps changing is helped by looking ahead.
    """
    choices = problem.solver.choices
    first_policy = last_true(choices)
    first_values = None
    regularisation = USUAL_REGULARISATION
    if guess is not None:
        first_policy = np.where(select(choices, guess.policy), guess.policy, first_policy)
        first_values = guess.values
        if guess.values is not None:
            regularisation = WARM_REGULARISATION
        elif guess.is_near:
            regularisation = FAR_REGULARISATION

    policy = first_policy
    latest = sound = CertifiedBackup.at(problem, first_values)
    n_levels = policy.shape[1]
    control = StepControl(sound.span, problem.solver.forcing_term, n_levels, regularisation)
    changed_actions = policy.size
    steps_with_changes = 0
    while True:
        tolerance = float(sound.tolerances.min())
        accuracy = control.accuracy(sound.span, tolerance, problem.rtol, changed_actions)
        slots = _slots_to_look_ahead(steps_with_changes) if explicit and changed_actions else 0
        trial = _try_step(sound, policy, control.regularisation, accuracy, explicit, slots)

        if trial is None:
            control.record_failure()
        elif control.has_blown_up(trial.backup.span):
            policy = first_policy
            sound = CertifiedBackup.at(problem, first_values)
            control.start_again_exactly(sound.span)
        elif control.was_too_rough(accuracy, trial.rise, sound.span):
            control.tighten()
        else:
            latest = trial.backup
            narrowing = sound.span / max(latest.span, 1e-300)
            improved = _improved(trial.policy, latest, control.margin(latest.span))
            changed_actions = int(np.count_nonzero(improved != policy))
            steps_with_changes += changed_actions > 0
            policy = improved
            if control.should_break_ties(latest.span, narrowing, changed_actions):
                policy = latest.policy
            if control.record(latest.span, narrowing, changed_actions, accuracy):
                sound = latest
            yield Step(latest, changed_actions)
            continue
        yield Step(latest, changed_actions=policy.size)


def _try_step(
    backup: CertifiedBackup,
    policy: Actions,
    regularisation: float,
    accuracy: float,
    explicit: SparseMdp | None = None,
    slots: int = 0,
) -> _Trial | None:
    """One Newton step, or None if its linear solve fails."""
    residual = backup.residual(policy)
    step = backup.problem.solver.newton_step(policy, residual, regularisation, accuracy)
    if step is None:
        return None
    if explicit is not None and slots and regularisation >= NOISY:
        heights = backup.shaped_costs - backup.by_state(backup.lower)
        margin = float(backup.tolerances.min()) / 4 + ROUNDING * float(abs(step).max())
        ahead = look_ahead(
            explicit, heights, Guess(policy, step), 1 - regularisation, slots, margin
        )
        assert ahead.values is not None
        policy = ahead.policy
        step = ahead.values
    step *= 1 - regularisation  # the next policy is then greedy for the discounted problem
    stepped = CertifiedBackup(backup.problem, added(backup.values, step))

    if regularisation < NOISY:  # a step with a shorter view takes the noise out
        cleaned = _try_step(stepped, policy, USUAL_REGULARISATION, accuracy)
        if cleaned is None:
            return None
        stepped = cleaned.backup
    if not math.isfinite(stepped.span):
        return None
    exact_ceiling = backup.lower.max() + residual.max()
    return _Trial(stepped, policy, rise=float(stepped.upper.max() - exact_ceiling))


def _improved(policy: Actions, backup: CertifiedBackup, margin: float) -> Actions:
    """Policy improvement, in which an action stays unless it is beaten by a margin."""
    if np.array_equal(policy, backup.policy):
        return policy
    is_good = backup.shaped_costs <= backup.change + np.maximum(backup.margin, margin)
    return improve(policy, is_good)


def _slots_to_look_ahead(steps: int) -> int:
    fewest, most = LOOK_AHEAD_SLOTS
    return min(fewest << min(steps, most), most)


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

    def accuracy(self, span: float, tolerance: float, rtol: float, changed_actions: int) -> float:
        """For the next solve. A policy that is still changing does not deserve an accurate one."""
        relative_span = span * rtol / tolerance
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
