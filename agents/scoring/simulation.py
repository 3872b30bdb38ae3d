"""Score one sensor's policy by Monte Carlo simulation."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.hooks import HookableBatch, HookableEnv
from token_envs.model import Model, pair_strides
from token_envs.sampling import Batch, Tables, advance, index_states, uniforms

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.probing import NoTable
from ..adapters.environments.stacks import model_of
from ..adapters.running.copies import on_copies
from ..adapters.running.rollouts import Rollouts, Runs, roll_out
from ..adapters.tabulating.tabulation import AgentTable, policy_in, tabulate
from ..adapters.types import EnvLike
from ..planning.chains.averages import Outcome, overspend, summarise
from ..planning.chains.caveats import advice_on_caps, overspent, restarts, time_at_caps
from ..planning.chains.chain import Chain
from ..planning.errors import SolverError
from ..policies.base import MAX_STATES
from ..policies.controller import Controller
from ..policies.controller_table import ControllerTable
from ..policies.policy import tails_of
from ..support.errors import gathering_caveats
from ..support.progress import Progress, is_shown, progress_bar
from ..support.threads import cores, thread_pool
from .estimates import Estimate, t_interval
from .evaluation import averages_of, check_assumed_masks
from .regret.gaps import LongRunOptimum

MAX_RUNS = 10_000_000
RUNS_PER_TASK = 100  # fixed, so that results do not depend on the number of threads
SLOTS_PER_CALL = 100_000
QUICK_CHAIN = 20_000  # pairs of a node and a state
NOISE = 3  # over the root of the slots, in largest spends: six standard errors of independent ones


def plan_runs(slots: int, runs: int, warmup: int | None, seed: int) -> Runs:
    """Check the arguments of `simulate`, and draw the runs' seeds."""
    slots = checks.integer("slots", slots, 1)
    runs = checks.integer("runs", runs, 2, MAX_RUNS)
    warmup = slots // 10 if warmup is None else checks.integer("warmup", warmup, 0)
    return Runs.seeded(checks.integer("seed", seed, 0), runs, warmup, slots)


def simulate_sensor(
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    runs: Runs,
    confidence: float,
    progress: bool | None,
) -> Estimate:
    """Run the agent's table in compiled code, or if it has none, the agent itself."""
    model = model_of(env)
    agent = policy_in(agent)
    with (
        progress_bar("simulating", runs.seeds.size, progress) as report,
        gathering_caveats() as doubts,
    ):
        seen = None
        with suppress(NoTable):
            seen = tabulate(env, agent, convention, with_windows=False)
        optimal = LongRunOptimum.of(model)
        if seen is None or seen.controller.n_nodes * seen.controller.n_states > MAX_STATES:
            shown_report = report if is_shown(progress) else None
            counter = _VisitCounter(model, optimal.shaped_costs)
            env = on_copies(env, agent, convention, runs.seeds.size)
            made = roll_out(env, agent, convention, runs, counter, shown_report)
        else:
            check_assumed_masks(model, seen)
            spare_draws = agent._spare_draws if isinstance(agent, Controller) else 0
            sums = _run_table(
                model, seen.controller, spare_draws, optimal.shaped_costs, runs, report
            )
            made = Rollouts(*sums, seen.read_as)

    outcome = _with_caveats(model, seen, made.sums)._noting(doubts, optimal.caveats)
    costs, shaped = made.costs.T
    overspends = any(caveat.kind == "overspent" for caveat in outcome.caveats)
    gap, *ends = optimal.gap_of(
        costs, shaped if made.ran_through_resets else None, runs.slots, confidence
    )
    gap = math.inf if overspends else gap
    return Estimate(
        **vars(outcome),
        interval=t_interval(costs, confidence),
        read_as=made.read_as,
        gap=gap,
        gap_bounds=optimal.bounds_on(gap),
        gap_interval=(math.inf, math.inf) if overspends else (ends[0], ends[1]),
        optimum=optimal.cost,
    )


def _with_caveats(model: Model, seen: AgentTable | None, visits: Floats) -> Outcome:
    """The sampled averages. Their caveats come from the exact chain, if that is quick to solve."""
    system = model.system
    outcome = summarise(system, visits / visits.sum())
    if seen is not None and len(seen.controller.probabilities) <= QUICK_CHAIN:
        with suppress(SolverError):
            chain = Chain(replace(model, discount=1.0), seen.controller)
            exact = averages_of(chain, "the long-run cost")
            return replace(outcome, cap_bias=exact.cap_bias, caveats=exact.caveats)

    if model.constrained:
        fewest_slots = max((system.applies @ visits.sum(axis=1)).min(), 1)
        excess = overspend(system, outcome.rates, NOISE / math.sqrt(fewest_slots))
        outcome._noting(overspent(system, outcome.rates, excess))
    advice = advice_on_caps(system, model.parameters)
    return outcome._noting(time_at_caps(outcome.at_caps, "the policy", advice), restarts(system))


class _VisitCounter:
    """A `CostCounter` of the plain and the shaped cost. Its sums are the system's visits."""

    def __init__(self, model: Model, shaped_costs: Floats) -> None:
        self.cost = model.system.cost
        self.shaped_costs = shaped_costs
        self.strides = pair_strides(model) if shaped_costs.size else None

    def zeros(self, n_copies: int) -> tuple[Floats, Floats]:
        return np.zeros((n_copies, 2)), np.zeros(self.cost.shape)

    def count_single(self, env: HookableEnv, move: int, sums: Floats) -> Floats:
        return self._count(np.array(env.position), np.array(move), sums)

    def count_batch(self, env: HookableBatch, copies: Bools, moves: Ints, sums: Floats) -> Floats:
        return self._count(env.position[copies], moves[copies], sums)

    def _count(self, positions: Ints, actions: Ints, sums: Floats) -> Floats:
        states = positions[..., -1]
        np.add.at(sums, (states, actions), 1)
        costs = self.cost[states, actions]
        if self.strides is None:
            return np.array([costs, costs]).T
        return np.array([costs, self.shaped_costs[positions @ self.strides + actions]]).T


class _Rule(NamedTuple):
    """A controller in the kernel's form, with a row for each node and then each state."""

    tails: Floats  # P(action ≥ a), for a from 1
    next_rows: Ints  # the first row of the next node. It is empty if there is no memory


def _run_table(
    model: Model,
    controller: ControllerTable,
    spare_draws: int,
    shaped_costs: Floats,
    runs: Runs,
    report: Progress,
) -> tuple[Floats, Floats]:
    """Each run's plain and shaped mean cost, and the visits to each system state and action."""
    cost = model.system.cost
    tables = Tables.of(model)._replace(spare_draws=spare_draws)
    probabilities = controller.probabilities
    next_rows = np.zeros(0, np.int64)
    if controller.has_memory:
        probabilities, next_nodes = controller.written_out()
        next_rows = next_nodes * controller.n_states
    rule = _Rule(tails_of(probabilities), next_rows)

    def run_slots(batch: Batch, first_rows: Ints, slots: int) -> tuple[Floats, Ints]:
        totals = np.zeros((batch.states.size, 2))
        visits = np.zeros(cost.shape, np.int64)
        for done in range(0, slots, SLOTS_PER_CALL):
            count = min(SLOTS_PER_CALL, slots - done)
            _run(tables, batch, rule, first_rows, cost, shaped_costs, count, totals, visits)
        return totals, visits

    def run_task(first: int) -> tuple[Floats, Ints]:
        streams = runs.seeds[first : first + RUNS_PER_TASK].copy()
        batch = Batch.at_start(model, tables, streams)
        first_rows = np.zeros(streams.size, np.int64)
        run_slots(batch, first_rows, runs.warmup)
        return run_slots(batch, first_rows, runs.slots)

    costs: list[Floats] = []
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
    rule: _Rule,
    first_rows: Ints,
    cost: Floats,
    shaped_costs: Floats,
    slots: int,
    totals: Floats,
    visits: Ints,
) -> None:
    """Run each copy for some slots, and add to its two totals and to the visits.

    A copy's node is held in `first_rows`, as the row of that node and the first state.
    """
    size = batch.states.size
    indices = np.empty(size, np.int64)
    rows = np.empty(size, np.int64) if rule.next_rows.size else indices
    actions = np.empty(size, np.int64)
    no_restart = np.zeros(size, np.bool_)
    for _ in range(slots):
        index_states(tables, batch, indices)
        if rule.next_rows.size:
            for i in range(size):
                rows[i] = indices[i] + first_rows[i]
                first_rows[i] = rule.next_rows[np.uint64(rows[i])]
        _sample_actions(rule.tails, rows, uniforms(batch.streams), actions)
        for i in range(size):
            state = np.uint64(batch.states[i])
            action = np.uint64(actions[i])
            totals[i, 0] += cost[state, action]
            visits[state, action] += 1
        if shaped_costs.size:
            for i in range(size):
                totals[i, 1] += shaped_costs[np.uint64(indices[i] * cost.shape[1] + actions[i])]
        advance(tables, batch, actions, no_restart)


@kernel
def _sample_actions(tails: Floats, indices: Ints, draws: Floats, actions: Ints) -> None:
    """Write each copy's action: the number of a from 1 with P(action ≥ a) above its draw."""
    actions[:] = 0
    for column in range(tails.shape[1]):
        for i in range(actions.size):
            actions[i] += draws[i] < tails[np.uint64(indices[i]), column]
