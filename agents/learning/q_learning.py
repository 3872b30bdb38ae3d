"""Tabular, masked Q-learning for the average reward.

This is differential Q-learning (Wan, Naik and Sutton, 2021, "Learning and Planning in
Average-Reward Markov Decision Processes"). After a transition from s by action a to s' with
reward r, `update_q` does

    δ        =  r − ρ + Q(s', a') − Q(s, a)
    Q(s, a) +=  α δ
    ρ       +=  η α δ

where ρ estimates the optimal average reward, and a' is the best allowed action in s'. "Best" is
judged by a running average of Q. The maximum of Q itself would turn its noise into optimism, most
of all at the seldom seen full buckets, and the learner would hoard tokens.

Without buckets, what each budget has to spare is a further *signal* beside the reward, with a Q and
a ρ of its own. Actions are judged by their sum at the current Lagrange multipliers. Half of the
copies then never explore. They set the multipliers, and the policy is theirs.

With a `window`, the last few observations together take the place of the state s.

Prior knowledge: the layout, to index the table; and without buckets, each budget's rate and where
it applies. Where it has not yet tried every allowed action, the policy updates, since a sender that
falls silent at the greatest age may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Env, Floats, Ints, Masks
from token_envs.compiled import kernel

from ..policies.baselines import greedy_actions
from .environments import batched, sensor_layout_of, spread_seed
from .multipliers import KnownBudgets, Multipliers
from .tabular import EpsilonGreedy
from .windows import Learned, Rows, check_window, filled, shifted

MIN_STEPS_PER_COPY = 8000


@dataclass(frozen=True)
class Settings:
    """Q-learning's settings.

    Attributes:
        copies: Environments run side by side. Short runs use fewer, so that each gets far.
        step_scale: The step after n visits is (scale / (scale + n)) ** power.
        step_power: That power.
        gain_step: η times the number of states.
        recency: The running average gives visit n a weight of about n ** (recency − 1).
        explore_update: The greatest chance of updating against the table's advice.
        explore_idle: The same for straying when it advises an update. Each copy draws its own
            chances below these two every so often, so some copies save up and reach the full
            buckets while others run dry.
        price_speed: Without buckets, how far a multiplier's logarithm can move over the whole run.
        window: The observations that it acts on: this slot's, and those before.
    """

    copies: int = 256
    step_scale: float = 10.0
    step_power: float = 0.55
    gain_step: float = 0.1
    recency: float = 3.0
    explore_update: float = 0.1
    explore_idle: float = 0.6
    price_speed: float = 200.0
    window: int = 1

    def __post_init__(self) -> None:
        checks.integer("copies", self.copies, 1)
        check_window(self.window)
        for name in ("step_scale", "gain_step", "recency", "price_speed"):
            checks.positive(name, getattr(self, name))
        for name in ("step_power", "explore_update", "explore_idle"):
            checks.probability(name, getattr(self, name))


class Estimates(NamedTuple):
    """What has been learned. Signal 0 is the reward, and any others belong to the budgets."""

    q: Floats  # by state, action and signal
    q_average: Floats  # the running average of q
    rho: Floats  # by signal
    visits: Floats  # by state and action
    weights: Floats  # by signal: 1, and then the multipliers


class StepSizes(NamedTuple):
    """After n visits, α = (scale / (scale + n)) ** power."""

    scale: float
    power: float
    eta: float
    recency: float


@kernel
def update_q(
    estimates: Estimates,
    sizes: StepSizes,
    state: int,
    action: int,
    signals: Floats,
    next_state: int,
    next_action: int,
) -> None:
    """The update rule, for one transition."""
    q, q_average, rho, visits, _ = estimates
    n = visits[state, action]
    alpha = (sizes.scale / (sizes.scale + n)) ** sizes.power
    for k in range(signals.size):
        delta = signals[k] - rho[k] + q[next_state, next_action, k] - q[state, action, k]
        q[state, action, k] += alpha * delta
        rho[k] += sizes.eta * (alpha * delta)

        lag = q[state, action, k] - q_average[state, action, k]
        q_average[state, action, k] += lag * sizes.recency / (sizes.recency + n)
    visits[state, action] += 1


@kernel
def best_action(estimates: Estimates, state: int, mask: Masks) -> int:
    """The allowed action with the highest weighted average of Q. Of equals, the last."""
    best = 0
    best_value = -np.inf
    for action in range(mask.size):
        if mask[action]:
            value = 0.0
            for k in range(estimates.weights.size):
                value += estimates.weights[k] * estimates.q_average[state, action, k]
            if value >= best_value:
                best = action
                best_value = value
    return best


@kernel
def learn_from_batch(
    arrays: tuple[Floats, ...],
    numbers: tuple[float, ...],
    states: Ints,
    actions: Ints,
    signals: Floats,
    next_states: Ints,
    next_masks: Masks,
    was_reset: Bools,
    best: Ints,
) -> None:
    """Learn from each copy's transition in turn, and note the `best` action in its new state."""
    estimates = Estimates(*arrays)  # plain tuples reach a kernel faster than named ones
    sizes = StepSizes(*numbers)
    for i in range(states.size):
        best[i] = best_action(estimates, next_states[i], next_masks[i])
        if not was_reset[i]:  # the step after a truncation only resets, and teaches nothing
            update_q(estimates, sizes, states[i], actions[i], signals[i], next_states[i], best[i])


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Learned]:
    """Yield the policy at each checkpoint."""
    layout = sensor_layout_of(env)
    budgets = KnownBudgets.of(env)
    n_budgets = len(budgets.rates) if budgets else 0
    total_steps = checkpoints[-1]
    fewest_copies = 2 if budgets else 1
    copies = max(min(total_steps // MIN_STEPS_PER_COPY, settings.copies), fewest_copies)
    sets_multipliers = np.arange(copies) < (copies // 2 if budgets else 0)

    rows_of = Rows(layout, settings.window, total_steps + copies)
    shape = rows_of.most, len(layout.actions)
    estimates = _no_estimates(shape, n_signals=1 + n_budgets)
    eta = settings.gain_step / layout.size
    sizes = StepSizes(settings.step_scale, settings.step_power, eta, settings.recency)
    constants = tuple(estimates), tuple(map(float, sizes))
    multipliers = Multipliers(shape, n_budgets, settings.price_speed * copies / total_steps)
    most_epsilon = (settings.explore_update, settings.explore_idle)
    explorer = EpsilonGreedy(most_epsilon, explores=~sets_multipliers, seed=seed)

    envs = batched(env, copies)
    observations, info = envs.reset(seed=spread_seed(seed))
    windows = filled(observations, settings.window)
    states = rows_of(windows)
    masks = info["action_mask"]
    actions = explorer.first_actions(masks)
    best = np.empty(copies, np.int64)
    was_reset = np.zeros(copies, np.bool_)
    steps = 0
    for checkpoint in checkpoints:
        while steps + copies <= checkpoint:
            observations, rewards, _, truncated, info = envs.step(actions)
            next_windows = shifted(windows, observations, starts=was_reset)
            next_states = rows_of(next_windows)
            masks = info["action_mask"]
            signals = rewards.reshape(copies, 1)

            if budgets:
                spent = info["cost"]
                allowed = budgets.allowances(rows_of.newest_in(windows))
                rows = sets_multipliers & ~was_reset
                costs = -rewards[rows]
                multipliers.update(states[rows], actions[rows], costs, spent[rows], allowed[rows])
                estimates.weights[1:] = multipliers.values
                signals = np.hstack([signals, allowed - spent])

            learn_from_batch(
                *constants, states, actions, signals, next_states, masks, was_reset, best
            )
            actions = explorer.actions(best, masks)
            windows, states = next_windows, next_states
            was_reset = truncated
            steps += copies

        table = np.eye(len(layout.actions))[_greedy_policy(estimates, rows_of)]
        if budgets:
            table = multipliers.action_frequencies(table, rows_of.masks)
        yield rows_of.policy(table)


def _no_estimates(shape: tuple[int, int], n_signals: int) -> Estimates:
    weights = np.zeros(n_signals)
    weights[0] = 1
    return Estimates(
        q=np.zeros((*shape, n_signals)),
        q_average=np.zeros((*shape, n_signals)),
        rho=np.zeros(n_signals),
        visits=np.zeros(shape),
        weights=weights,
    )


def _greedy_policy(estimates: Estimates, rows: Rows) -> Ints:
    """`best_action` in every row, but an update wherever an allowed action is untried."""
    masks = rows.masks
    met = slice(len(masks))
    values = np.where(masks, estimates.q_average[met] @ estimates.weights, -np.inf)
    last_action = masks.shape[1] - 1
    best = last_action - np.flip(values, axis=1).argmax(axis=1)
    has_untried = (masks & (estimates.visits[met] == 0)).any(axis=1)
    return np.where(has_untried, greedy_actions(rows.layout).ravel()[rows.observations], best)
