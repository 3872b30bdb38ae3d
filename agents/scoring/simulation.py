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
from token_envs.model import Model
from token_envs.sampling import Batch, Tables, advance, index_states, uniforms
from token_envs.system import System

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.probing import NoTable
from ..adapters.environments.stacks import model_of
from ..adapters.running.rollouts import Runs, roll_out
from ..adapters.tabulating.tabulation import AgentTable, policy_in, tabulate
from ..adapters.types import EnvLike
from ..planning.chains.averages import Outcome, overspend, summarise
from ..planning.chains.caveats import advice_on_caps, overspent, time_at_caps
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
    system = model.system
    agent = policy_in(agent)
    with (
        progress_bar("simulating", runs.seeds.size, progress) as report,
        gathering_caveats() as doubts,
    ):
        seen = None
        with suppress(NoTable):
            seen = tabulate(env, agent, convention)
        if seen is None or seen.controller.n_nodes * seen.controller.n_states > MAX_STATES:
            shown_report = report if is_shown(progress) else None
            counter = _VisitCounter(system)
            costs, visits, read_as = roll_out(env, agent, convention, runs, counter, shown_report)
        else:
            check_assumed_masks(model, seen)
            spare_draws = agent._spare_draws if isinstance(agent, Controller) else 0
            costs, visits = _run_table(model, seen.controller, spare_draws, runs, report)
            read_as = seen.read_as
    outcome = _with_caveats(model, seen, visits)._noting(doubts)
    return Estimate(**vars(outcome), interval=t_interval(costs, confidence), read_as=read_as)


def _with_caveats(model: Model, seen: AgentTable | None, visits: Floats) -> Outcome:
    """The sampled averages. Their caveats come from the exact chain, if that is quick to solve."""
    system = model.system
    outcome = summarise(system, visits / visits.sum())
    if seen is not None and len(seen.controller.probabilities) <= QUICK_CHAIN:
        with suppress(SolverError):
            chain = Chain(replace(model, discount=1.0), seen.controller)
            exact = averages_of(chain, "the long-run cost")
            return replace(outcome, cap_bias=exact.cap_bias, caveats=exact.caveats)

    if not model.buckets and system.budgets:
        fewest_slots = max((system.applies @ visits.sum(axis=1)).min(), 1)
        excess = overspend(system, outcome.rates, NOISE / math.sqrt(fewest_slots))
        outcome._noting(overspent(system, outcome.rates, excess))
    advice = advice_on_caps(system, model.parameters)
    return outcome._noting(time_at_caps(outcome.at_caps, "the policy", advice))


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


class _Rule(NamedTuple):
    """A controller in the kernel's form, with a row for each node and then each state."""

    tails: Floats  # P(action ≥ a), for a from 1
    next_rows: Ints  # the first row of the next node. It is empty if there is no memory


def _run_table(
    model: Model, controller: ControllerTable, spare_draws: int, runs: Runs, report: Progress
) -> tuple[Floats, Floats]:
    """The mean cost of each run, and the visits to each system state and action."""
    cost = model.system.cost
    tables = Tables.of(model)._replace(spare_draws=spare_draws)
    probabilities = controller.probabilities
    next_rows = np.zeros(0, np.int64)
    if controller.has_memory:
        probabilities, next_nodes = controller.written_out()
        next_rows = next_nodes * controller.n_states
    rule = _Rule(tails_of(probabilities), next_rows)

    def run_slots(batch: Batch, first_rows: Ints, slots: int) -> tuple[Floats, Ints]:
        totals = np.zeros(batch.states.size)
        visits = np.zeros(cost.shape, np.int64)
        for done in range(0, slots, SLOTS_PER_CALL):
            count = min(SLOTS_PER_CALL, slots - done)
            _run(tables, batch, rule, first_rows, cost, count, totals, visits)
        return totals, visits

    def run_task(first: int) -> tuple[Floats, Ints]:
        streams = runs.seeds[first : first + RUNS_PER_TASK].copy()
        batch = Batch.at_start(model, tables, streams)
        first_rows = np.zeros(streams.size, np.int64)
        run_slots(batch, first_rows, runs.warmup)
        return run_slots(batch, first_rows, runs.slots)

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
    rule: _Rule,
    first_rows: Ints,
    cost: Floats,
    slots: int,
    totals: Floats,
    visits: Ints,
) -> None:
    """Run each copy for some slots, and add to its total cost and to the visits.

    A copy's node is held in `first_rows`, as the row of that node and the first state.
    """
    size = batch.states.size
    indices = np.empty(size, np.int64)
    actions = np.empty(size, np.int64)
    no_restart = np.zeros(size, np.bool_)
    for _ in range(slots):
        index_states(tables, batch, indices)
        if rule.next_rows.size:
            for i in range(size):
                indices[i] += first_rows[i]
                first_rows[i] = rule.next_rows[np.uint64(indices[i])]
        _sample_actions(rule.tails, indices, uniforms(batch.streams), actions)
        for i in range(size):
            state = np.uint64(batch.states[i])
            action = np.uint64(actions[i])
            totals[i] += cost[state, action]
            visits[state, action] += 1
        advance(tables, batch, actions, no_restart)


@kernel
def _sample_actions(tails: Floats, indices: Ints, draws: Floats, actions: Ints) -> None:
    """Write each copy's action: the number of a from 1 with P(action ≥ a) above its draw."""
    actions[:] = 0
    for column in range(tails.shape[1]):
        for i in range(actions.size):
            actions[i] += draws[i] < tails[np.uint64(indices[i]), column]
