"""Turn anything that acts into a policy's table, or say why there is none.

The base environment is put in each state in turn. The agent is shown what the real wrappers make
of it, and its answer goes down through them to the base. A seeded run then checks the table.
"""

import warnings
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.model import Model

from ..policies.baselines import Uniform, greedy_actions
from ..policies.fleets import FleetPolicy
from ..policies.policy import Policy
from ..support import stacks
from ..support.limits import check_size
from ..support.snapshots import Snapshot
from . import reading, signs
from .actors import Actor, Function, Predictor, actor_for
from .probing import SUSPICION, NoTable, check_faults, check_stack
from .rig import ACTIONS, Rig, borrowed

RUN, JUMPS, FEWEST_STEPS = 1100, 300, 40
ROUNDING = 1e-5


def tabulate(
    env: Any,
    policy: Any,
    deterministic: bool = True,
    returns: str | None = None,
    *,
    frozen: bool = False,
) -> tuple[Model, Floats]:
    """The model on which `policy` is stationary, and its table there.

    With `frozen`, running statistics are taken as they stand.
    """
    model, policy = stacks.model_of(env), agent_of(policy)
    check_size(model.layout.size)
    if isinstance(policy, FleetPolicy):
        policy.check_fits(model.layout)
    if returns is None and isinstance(policy, Policy | Uniform):
        (policy.allowed if isinstance(policy, Uniform) else policy).check_fits(model.layout)
        if not isinstance(env, Model) and not stacks.is_bare(env):
            with borrowed(env, frozen=frozen) as stack:
                policy = _seen_through(Rig(stack), policy)
        if isinstance(policy, Uniform):
            model = policy.extend(model)
            check_size(model.layout.size)
            return model, Policy(model.layout, greedy_actions(model.layout)).table
        return model, Policy(model.layout, policy.table).table
    with borrowed(env, policy, frozen=frozen) as stack:
        actor = actor_for(policy, stack, deterministic, returns)
        rig = Rig(stack, policy, masks=actor.masks)
        if isinstance(actor, Function) and actor.module is None and rig.bare and not rig.batched:
            table = _function_table(rig, actor)
        else:
            table = actor_table(rig, actor)
    return model, Policy(model.layout, table).table


def agent_of(policy: Any) -> Any:
    """A solution stands for its policy."""
    return (
        policy.policy
        if isinstance(getattr(policy, "policy", None), Policy | FleetPolicy)
        else policy
    )


def _seen_through(rig: Rig, policy: Policy | Uniform) -> Policy | Uniform:
    """The policy that the base environment experiences."""
    check_stack(rig)
    reading.check_actions(rig.env)
    read, allowed = reading.cells_read(rig, policy), np.flatnonzero(rig.layout.allowed)
    actions = np.arange(len(rig.layout.actions))
    effects = np.column_stack([rig.effects(allowed, np.full(allowed.size, a)) for a in actions])
    check_faults(rig)
    if isinstance(policy, Policy):
        chances = policy.probabilities.reshape(rig.layout.size, -1)[read[allowed]]
        table, rows = _idling(rig), np.arange(allowed.size).repeat(actions.size)
        table[allowed] = _gathered(rig, rows, effects.ravel(), chances.ravel())
        return Policy(rig.layout, table)
    plain = actions * rig.layout.masks.reshape(rig.layout.size, -1)[allowed]
    if (read != np.arange(read.size)).any() or (effects != plain).any():
        raise NoTable(f"uniform has counters, and {rig.env} changes what they count")
    return policy


def actor_table(rig: Rig, actor: Actor) -> Floats:
    rig.restart(0)
    if isinstance(actor, Predictor):
        signs.check_space(rig, actor)
    check_stack(rig)
    if isinstance(actor, Predictor):
        signs.warn_of_signs(rig, actor)
    allowed, table = np.flatnonzero(rig.layout.allowed), _idling(rig)
    if not rig.bare:  # no action matters in these states, but a wrapper may misbehave there
        for cells in reading.chunks(np.flatnonzero(~rig.layout.allowed)):
            rig.sight_of(cells)
    # Asking in large batches is much faster, but wrong for an agent that reads the live state.
    ways = (True,) if actor.live else (False, True)
    for live in ways if allowed.size else ():
        rig.restart(0)
        before = Snapshot(rig.env, actor.agent)
        answers = np.vstack([_ask(rig, actor, cells, live) for cells in reading.chunks(allowed)])
        patience = SUSPICION if before.drew() else 1
        table[allowed] = _reaching(rig, actor, allowed, answers)
        cell = _contradiction(rig, actor, allowed, answers, table, patience)
        if cell is None:
            break
        if live:
            raise _two_answers(rig, actor, cell)
    check_faults(rig)
    return table


def _function_table(rig: Rig, actor: Function) -> Floats:
    """The same with no wrappers to see through, which is several times as fast."""
    (base,), allowed = rig.bases, np.flatnonzero(rig.layout.allowed)
    table, draw = _idling(rig), np.random.default_rng(0)

    def ask(cells: Ints) -> list[Sequence[float]]:
        return [actor.chances(base.place(position)) for position in rig.positions(cells).tolist()]

    rig.restart(0)
    before = Snapshot(actor.agent)
    for cells in reading.chunks(allowed):
        table[cells] = ask(cells)
    jumps = draw.choice(allowed, JUMPS * (SUSPICION if before.drew() else 1) * bool(allowed.size))
    rig.restart(1)
    base.tap, observation, run, again = None, rig.sight().observations[0], [], []
    for toss in draw.random(RUN).tolist():
        chances: Sequence[float] = (1.0,) + (0.0,) * (table.shape[1] - 1)
        try:
            with warnings.catch_warnings(action="ignore"):
                chances = actor.chances(observation)
        except Exception:
            if base.action_masks()[1:].any():  # an agent need have no answer where it cannot update
                raise
        run.append(base.position)
        again.append(chances)
        observation, *_, truncated, _ = rig.env.step(bisect(list(accumulate(chances[:-1])), toss))
        observation = rig.env.reset()[0] if truncated else observation
    cells = np.concatenate([rig.cells(np.array(run)), jumps])
    differs = (abs(table[cells] - (again + ask(jumps))) > ROUNDING).any(axis=1)
    differs &= rig.layout.allowed.flat[cells]
    if differs.any():
        raise _two_answers(rig, actor, cells[differs][0])
    return table


def _two_answers(rig: Rig, actor: Actor, cell: int) -> NoTable:
    state = np.unravel_index(cell, rig.layout.shape) + rig.layout.lows
    return NoTable(
        f"{actor.name} gave two answers at {state.tolist()}: it has memory or draws",
        "An agent that only draws can return its probabilities instead. ",
    )


def _ask(rig: Rig, actor: Actor, cells: Ints, live: bool) -> Floats:
    if not live:
        return actor.answers(rig.sight_of(cells))
    answers = []
    for group in rig.groups(cells.size):
        rig.land(cells[group])
        answers.append(actor.answers(rig.sight()))
    return np.vstack(answers)[: cells.size]


def _idling(rig: Rig) -> Floats:
    """A table with a row for each cell and a column for each action."""
    return np.eye(1, len(rig.layout.actions)).repeat(rig.layout.size, axis=0)


def _reaching(rig: Rig, actor: Actor, cells: Ints, answers: Floats) -> Floats:
    """The chance that each answer reaches the base as each action."""
    if not actor.discrete:
        moves = rig.effects(cells, actor.unflattened(answers))
        return _gathered(rig, np.arange(cells.size), moves, np.ones(cells.size))
    rows, choices = np.nonzero(answers)
    moves = rig.effects(cells[rows], rig.actions[choices])
    return _gathered(rig, rows, moves, answers[rows, choices])


def _gathered(rig: Rig, rows: Ints, moves: Ints, weights: Floats) -> Floats:
    """For each row, the share of its weights that goes to each move."""
    count, height = len(rig.layout.actions), rows.max(initial=-1) + 1
    sums = np.bincount(rows * count + moves.clip(0), weights, height * count).reshape(-1, count)
    return np.asarray(sums / sums.sum(axis=1, keepdims=True))


def _contradiction(
    rig: Rig, actor: Actor, allowed: Ints, answers: Floats, table: Floats, patience: int
) -> int | None:
    """Run the real agent through the real stack. Return a cell where it answers otherwise."""
    draw, is_allowed = np.random.default_rng(0), rig.layout.allowed.ravel()
    run, jumps = (max(steps // rig.size, FEWEST_STEPS) for steps in (RUN, patience * JUMPS))
    rig.restart(1)
    for step in range(run + jumps):
        cells = rig.cells()
        matters, rows = is_allowed[cells], allowed.searchsorted(cells).clip(max=allowed.size - 1)
        given = answers[rows]
        try:
            with warnings.catch_warnings(action="ignore"):
                given = actor.answers(rig.sight())
        except Exception:
            if matters.all():  # an agent need have no answer where it cannot update
                raise
        if (differs := matters & (abs(given - answers[rows]) > ROUNDING).any(axis=1)).any():
            return int(cells[differs][0])
        rig.step(actor.drawn(given, draw), None if step < run else draw.choice(allowed, rig.size))
        known = (given == answers[rows]).all(axis=1) & (rig.moves >= 0)
        if (known & (table[cells, rig.moves.clip(0)] == 0)).any():
            rig.faults.add(ACTIONS)
    return None
