"""Score one sensor's policy by Monte Carlo simulation."""

from contextlib import suppress

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.hooks import HookableBatch, HookableEnv
from token_envs.sampling import CAPACITY, Batch, Tables, advance, uniforms
from token_envs.system import System

from ..adapters import (
    EnvLike,
    NoTable,
    Reading,
    Runs,
    Table,
    model_of,
    policy_in,
    roll_out,
    tabulate,
)
from ..planning.outcome import summarise
from ..policies.policy import Policy
from ..support.progress import Progress, is_shown, progress_bar
from ..support.threads import cores, thread_pool
from .estimates import Estimate, t_interval
from .evaluation import check_assumed_masks

MAX_RUNS = 10_000_000
RUNS_PER_TASK = 100  # fixed, so that results do not depend on the number of threads
SLOTS_PER_CALL = 100_000


def plan_runs(slots: int, runs: int, warmup: int | None, seed: int) -> Runs:
    """Check the arguments of `simulate`, and draw the runs' seeds."""
    slots = checks.integer("slots", slots, 1)
    runs = checks.integer("runs", runs, 2, MAX_RUNS)
    warmup = slots // 10 if warmup is None else checks.integer("warmup", warmup, 0)
    return Runs.seeded(checks.integer("seed", seed, 0), runs, warmup, slots)


def simulate_sensor(
    env: EnvLike,
    agent: object,
    reading: Reading,
    runs: Runs,
    confidence: float,
    progress: bool | None,
) -> Estimate:
    """Run the agent's table in compiled code, or if it has none, the agent itself."""
    system = model_of(env).system
    with progress_bar("simulating", runs.seeds.size, progress) as report:
        seen = None
        with suppress(NoTable):
            seen = tabulate(env, agent, reading)
        if seen is None:
            shown_report = report if is_shown(progress) else None
            counter = _VisitCounter(system)
            agent = policy_in(agent)
            costs, visits, read_as = roll_out(env, agent, reading, runs, counter, shown_report)
        else:
            check_assumed_masks(seen)
            costs, visits = _run_table(seen, runs, report)
            read_as = seen.read_as
    outcome = summarise(system, visits / visits.sum())
    interval = t_interval(costs, confidence)
    return Estimate(outcome.cost, outcome.rates, outcome.at_cap, interval, read_as)


class _VisitCounter:
    """A `CostCounter` whose sums are the visits to each system state and action."""

    def __init__(self, system: System) -> None:
        self.cost = system.cost

    def zeros(self, n_copies: int) -> tuple[Floats, Floats]:
        return np.zeros(n_copies), np.zeros(self.cost.shape)

    def count_single(self, env: HookableEnv, move: int, sums: Floats) -> Floats:
        state = env.position[-1]
        sums[state, move] += 1
        return np.asarray(self.cost[state, move])

    def count_batch(self, env: HookableBatch, copies: Bools, moves: Ints, sums: Floats) -> Floats:
        states = env.position[copies, -1]
        actions = moves[copies]
        np.add.at(sums, (states, actions), 1)
        return self.cost[states, actions]


def _run_table(seen: Table, runs: Runs, report: Progress) -> tuple[Floats, Floats]:
    """The mean cost of each run, and the visits to each system state and action."""
    model = seen.model
    cost = model.system.cost
    tables = Tables.of(model)
    tails = Policy(model.layout, seen.table).tails

    def run_slots(batch: Batch, slots: int) -> tuple[Floats, Ints]:
        totals = np.zeros(batch.states.size)
        visits = np.zeros(cost.shape, np.int64)
        for done in range(0, slots, SLOTS_PER_CALL):
            _run(tables, batch, tails, cost, min(SLOTS_PER_CALL, slots - done), totals, visits)
        return totals, visits

    def run_task(first: int) -> tuple[Floats, Ints]:
        streams = runs.seeds[first : first + RUNS_PER_TASK].copy()
        batch = Batch.at_start(model, tables, streams)
        run_slots(batch, runs.warmup)
        return run_slots(batch, runs.slots)

    costs: list[float] = []
    all_visits = np.zeros(cost.shape)
    with thread_pool(cores()) as pool:
        for totals, visits in pool.map(run_task, range(0, runs.seeds.size, RUNS_PER_TASK)):
            costs.extend(totals / runs.slots)
            all_visits += visits
            report(len(costs))
    return np.array(costs), all_visits


@kernel
def _run(
    tables: Tables,
    batch: Batch,
    tails: Floats,
    cost: Floats,
    slots: int,
    totals: Floats,
    visits: Ints,
) -> None:
    """Run each copy for some slots, and add to its total cost and to the visits."""
    size = batch.states.size
    indices = np.empty(size, np.int64)
    actions = np.empty(size, np.int64)
    no_restart = np.zeros(size, np.bool_)
    for _ in range(slots):
        _index_states(tables, batch, len(cost), indices)
        _sample_actions(tails, indices, uniforms(batch.streams), actions)
        for i in range(size):
            state = np.uint64(batch.states[i])
            action = np.uint64(actions[i])
            totals[i] += cost[state, action]
            visits[state, action] += 1
        advance(tables, batch, actions, no_restart)


@kernel
def _index_states(tables: Tables, batch: Batch, n_system_states: int, indices: Ints) -> None:
    """Write each copy's index in the policy's table, by Horner's rule."""
    indices[:] = 0
    for k in range(len(batch.levels)):
        n_levels = tables.buckets[k, CAPACITY] + 1
        for i in range(indices.size):
            indices[i] = indices[i] * n_levels + batch.levels[k, i]
    for i in range(indices.size):
        indices[i] = indices[i] * n_system_states + batch.states[i]


@kernel
def _sample_actions(tails: Floats, indices: Ints, draws: Floats, actions: Ints) -> None:
    """Write each copy's action: the number of a from 1 with P(action ≥ a) above its draw."""
    actions[:] = 0
    for column in range(tails.shape[1]):
        for i in range(actions.size):
            actions[i] += draws[i] < tails[np.uint64(indices[i]), column]
