"""Score a policy by sampling."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.model import Fleet
from token_envs.model import Model
from token_envs.sampling import Batch, Tables, advance, uniforms

from ..planning.outcome import summarise
from ..policies.policy import Policy
from ..support.progress import progress_bar, shown
from ..support.stacks import model_of, problem_of
from ..support.threads import cores
from .estimates import Default, Estimate, FleetEstimate, t_interval
from .fleets.sampled import effort, sample_fleet
from .probing import NoTable
from .rollouts import roll_out
from .tabulation import agent_of, tabulate

MAX_RUNS = 10_000_000
BLOCK = 100  # runs to a task; fixed, so that results do not depend on the number of threads
SLOTS_PER_CALL = 100_000


SLOTS, RUNS = Default(20_000), Default(400)


def simulate(
    env: Any,
    policy: Any,
    slots: int = SLOTS,
    runs: int = RUNS,
    seed: int = 0,
    *,
    warmup: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    returns: str | None = None,
    progress: bool | None = False,
) -> Estimate | FleetEstimate:
    """Estimate what `evaluate` computes, from independent runs.

    Where `evaluate` refuses memory or chance, this runs the real wrappers and the real agent,
    which is thousands of times slower than running a table: ask for fewer slots and runs.

    A fleet may have any size. With more sensors, the default slots and runs are fewer.

    Args:
        env: As for `evaluate`.
        policy: As for `evaluate`.
        slots: Slots counted in each run.
        runs: Number of runs, at least 2.
        seed: The same seed gives the same result.
        warmup: Slots run before counting starts, by default a tenth of `slots`. Runs start with
            empty buckets, which would otherwise bias the average.
        confidence: The level of the Student t interval over the runs.
        deterministic: As for `evaluate`.
        returns: As for `evaluate`.
        progress: Show a progress bar.

    Returns:
        The sampled `cost`, `rates` and `at_cap`, and the cost's `interval`. A fleet's also has
            `sensor_costs`, the relaxed `lower_bound`, and the `gap_to_bound`.

    Raises:
        ValueError: If an argument is out of range, the policy does not fit the environment, or
            the model is too large.
    """
    warmup = None if warmup is None else checks.integer("warmup", warmup, 0)
    if isinstance(fleet := problem_of(env), Fleet):
        warmup = SLOTS // 10 if warmup is None and slots is SLOTS else warmup
        slots, runs = effort(env, policy, slots, runs)
    slots, runs = checks.integer("slots", slots, 1), checks.integer("runs", runs, 2, MAX_RUNS)
    warmup = slots // 10 if warmup is None else warmup
    checks.probability("confidence", confidence, zero=False)
    seeds = np.random.SeedSequence(checks.integer("seed", seed, 0))
    streams = seeds.generate_state(runs, np.uint64)
    if isinstance(fleet, Fleet):
        return sample_fleet(
            env, policy, streams, warmup, slots, confidence, deterministic, returns, progress
        )
    with progress_bar("simulating", runs, progress) as report:
        try:
            model, table = tabulate(env, policy, deterministic, returns)
        except NoTable:
            model, table = model_of(env), None
        if table is None:
            agent = agent_of(policy), deterministic, returns
            told = report if shown(progress) else None
            costs, counts = roll_out(env, *agent, streams, warmup, slots, told)
        else:
            costs, counts = _run_table(model, table, streams, warmup, slots, report)
    outcome = summarise(model.system, counts / counts.sum())
    return Estimate(**vars(outcome), interval=t_interval(costs, confidence))


def _run_table(
    model: Model,
    table: Floats,
    streams: Any,
    warmup: int,
    slots: int,
    report: Callable[[int], None],
) -> tuple[Floats, Floats]:
    """The mean cost of each run, and the visits to each system state and action."""
    system, tables, tails = model.system, Tables.of(model), Policy(model.layout, table).tails

    def run(first: int) -> tuple[Floats, Ints]:
        batch = Batch.empty(model, streams[first : first + BLOCK].astype(np.uint64))
        everyone = np.ones(batch.states.size, np.bool_)
        advance(tables, batch, np.zeros(everyone.size, np.int64), everyone)
        for length in (warmup, slots):
            totals, counts = np.zeros(everyone.size), np.zeros(system.cost.shape, np.int64)
            for done in range(0, length, SLOTS_PER_CALL):
                steps = min(SLOTS_PER_CALL, length - done)
                _run(tables, batch, tails, system.cost, steps, totals, counts)
        return totals / slots, counts

    costs, counts = list[float](), np.zeros(system.cost.shape)
    threads = ThreadPoolExecutor(cores())
    try:
        for means, visits in threads.map(run, range(0, streams.size, BLOCK)):
            costs.extend(means)
            counts += visits
            report(len(costs))
    finally:
        threads.shutdown(cancel_futures=True)
    return np.array(costs), counts


@kernel
def _run(
    tables: Tables,
    batch: Batch,
    tails: Floats,
    cost: Floats,
    slots: int,
    totals: Floats,
    counts: Ints,
) -> None:
    states, levels, size = batch.states, batch.levels, batch.states.size
    actions, nobody = np.zeros(size, np.int64), np.zeros(size, np.bool_)
    cells = np.empty(size, np.int64)
    for _ in range(slots):
        cells[:] = 0
        for k in range(levels.shape[0]):
            for i in range(size):
                cells[i] = cells[i] * (tables.buckets[k, 2] + 1) + levels[k, i]
        draws, actions[:] = uniforms(batch.streams), 0
        for later in range(tails.shape[1]):
            for i in range(size):
                actions[i] += draws[i] < tails[np.uint64(cells[i] * len(cost) + states[i]), later]
        for i in range(size):
            state, action = np.uint64(states[i]), np.uint64(actions[i])
            totals[i] += cost[state, action]
            counts[state, action] += 1
        advance(tables, batch, actions, nobody)
