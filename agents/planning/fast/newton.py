"""Policy iteration as an inexact, regularised Newton method on Th − h = g.

`methods/policy_iteration.py` is the plain form, which evaluates each policy in full. Here one
linear solve corrects the values of the last step,

    (I − (1 − ε) P) x + g = c + Ph − h,        h  ←  h + (1 − ε) x,

and is only as accurate as `StepControl` asks. The regularisation ε acts on the correction alone, so
it does not move the fixed point. Steps from the same h are policy iteration for one discounted
problem, which must end, and with gain bounds no wider than those of h.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions

from ..markov.actions import improve, last_true, select
from ..markov.certificate import ROUNDING, CertifiedBackup, Problem
from ..markov.double_double import added
from ..markov.plan import Guess
from ..markov.sparse_mdp import SparseMdp
from .step_control import FAR_REGULARISATION, USUAL_REGULARISATION, WARM_REGULARISATION, StepControl
from .value_iteration import look_ahead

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
    problem: Problem, guess: Guess | None, explicit: SparseMdp | None = None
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
        accuracy = control.accuracy(sound.span, tolerance, problem.aim, changed_actions)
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
