"""Step a copy of the real environment, and refuse it if it does what its table does not say.

Walks from the start show up memory that the table lacks. Then the copy is put in each state that
can be reached, and takes each action there. Every outcome must be listed, and none may come so much
more or less often than listed that chance could not explain it. By the Chernoff bound, an outcome
of probability p comes k times in n with a probability of at most  exp(−n KL(k/n ‖ p)).
"""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Env, Floats, Ints
from .steering import Steering, are_alike, copy_of, forced_step
from .table import START_NAMES, Table, keys_of

WALK = 2000  # steps
EPISODE = 500  # the most steps of a walk between two resets
SAMPLES = 10_000  # steps from chosen states, or one for each pair if that is more
MOST_SAMPLES = 200_000
RESETS = 1000
CALIBRATION = 100  # steps
FALSE_ALARM = 1e-7
REWARD_ROUNDING = 1e-6  # wide enough for single precision


class Verdict(NamedTuple):
    """What a trial that was passed has found.

    Attributes:
        table: With its start, even if the environment does not list that.
        varying: The attributes that steps and resets change.
    """

    table: Table
    steering: Steering
    varying: frozenset[str]


def try_out(env: Env, table: Table) -> Verdict:
    """Make the trial. `env` is left as it was."""
    global_states = random.getstate(), np.random.get_state()  # noqa: NPY002
    trial = _Trial(env, table)
    try:
        return trial.run()
    finally:
        if not trial.has_drawn:  # then any chance came from the global generators
            random.setstate(global_states[0])
            np.random.set_state(global_states[1])  # noqa: NPY002


class _Trial:
    def __init__(self, env: Env, table: Table) -> None:
        self.name = type(env).__name__
        self.original = vars(env)
        self.env = copy_of(env)
        self.table = table
        self.listed = table.is_listed.tolist()
        self.keys = keys_of(table.size, table.pairs, table.successors, table.terminates)
        self.rng = np.random.default_rng(0)
        self.starts: list[int] = []
        self.steps: list[tuple[int, int, bool, float]] = []  # pair, successor, terminated, reward
        self.tries = Counter[int]()  # by pair
        self.first_attributes = dict(vars(self.env))
        self.untouched = vars(copy_of(env))
        self.varying: set[str] = set()
        self.holders: set[str] = set()  # the attributes that may hold the state
        self.first_draws: object = None
        self.needs_resets = True  # after each ending, even if it is then put in a state

    @property
    def has_drawn(self) -> bool:
        """Whether the environment has used its own generator."""
        return bool(self.env.np_random.bit_generator.state != self.first_draws)

    def run(self) -> Verdict:
        self.env.np_random = np.random.default_rng(0)
        self.first_draws = self.env.np_random.bit_generator.state
        self.reset()
        self.holders = set(vars(self.env))
        self.walk(WALK)
        self.check_outcomes()

        table = self.table
        starts = np.unique(self.starts) if table.start is None else np.flatnonzero(table.start)
        reachable = table.reachable_from(starts)
        for state in reachable[~table.is_listed[reachable].any(axis=1)]:
            raise self.refusal(f"P lists no action for the state {table.states[state]}")
        states, actions = np.nonzero(table.is_listed[reachable])
        pairs = reachable[states] * table.n_actions + actions
        n_samples = min(max(SAMPLES, pairs.size), MOST_SAMPLES)
        attributes = tuple(sorted(self.holders & self.varying))
        attributes = attributes if attributes and self.share_repeated(attributes) >= 0.75 else ()
        if attributes:
            self.needs_resets = not self.goes_on_after_endings(attributes)
            sampled = np.resize(self.rng.permutation(pairs), n_samples)
            self.jump(attributes, sampled, between_resets=n_samples // RESETS)
        else:
            self.walk(min(2 * n_samples, MOST_SAMPLES))
        while len(self.starts) < RESETS:
            self.reset()

        self.check_frequencies(self.check_outcomes())
        table = replace(table, start=self.checked_start())
        steering = Steering(attributes, self.reads_table(reachable))
        for name, first in self.untouched.items():  # such as a list of all its steps
            could_tell = are_alike(first, self.original.get(name))
            if could_tell and not are_alike(first, vars(self.env).get(name)):
                self.varying.add(name)
        return Verdict(table, steering, frozenset(self.varying | set(attributes)))

    def reset(self) -> int:
        observation, _ = self.call(self.env.reset, 2)
        self.starts.append(self.state_in(observation))
        return self.starts[-1]

    def step(self, pair: int) -> int | None:
        """Return the next state, or None if the episode has ended."""
        results = self.call(self.env.step, 5, pair % self.table.n_actions)
        observation, reward, terminated, truncated, _ = results
        successor = self.state_in(observation)
        self.steps.append((pair, successor, bool(terminated), reward))
        return None if terminated or truncated else successor

    def walk(self, n_steps: int) -> None:
        """Take the least tried action, which covers a graph far sooner than a random one does."""
        n_actions = self.table.n_actions
        state = None
        for step, tie_break in enumerate(self.rng.random((n_steps, n_actions)).tolist()):
            if state is None or step % EPISODE == 0 or not any(self.listed[state]):
                state = self.reset()
            if step < EPISODE:
                self.note_attributes(state)
            first = state * n_actions
            pairs = [first + a for a in range(n_actions) if self.listed[state][a]]
            if pairs:
                pair = min(pairs, key=lambda each: self.tries[each] + tie_break[each - first])
                self.tries[pair] += 1
                state = self.step(pair)

    def jump(self, attributes: tuple[str, ...], pairs: Ints, between_resets: int) -> None:
        """Take one step from each pair. Resets in between renew whatever else an episode draws."""
        table = self.table
        held = vars(self.env)
        states = (pairs // table.n_actions + table.states.start).tolist()
        has_ended = False
        for step, (pair, state) in enumerate(zip(pairs.tolist(), states, strict=True)):
            if (has_ended and self.needs_resets) or step % between_resets == 0:
                self.reset()
            for name in attributes:
                held[name] = state
            has_ended = self.step(pair) is None

    def note_attributes(self, state: int) -> None:
        for name, value in vars(self.env).items():
            if value is not self.first_attributes.get(name, self):
                self.varying.add(name)
            is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not is_whole or value != self.table.states[state]:
                self.holders.discard(name)

    def share_repeated(self, attributes: tuple[str, ...], pairs: Ints | None = None) -> float:
        """Of some steps that the walks took, the share that are as listed from a chosen state."""
        n_walked = len(self.steps)
        try:
            chosen = self.rng.choice(list(self.tries), CALIBRATION) if pairs is None else pairs
            self.jump(attributes, chosen, between_resets=CALIBRATION)
            return float(np.mean(self.entries()[n_walked:] >= 0))
        except ValueError:
            return 0.0
        finally:
            del self.steps[n_walked:]

    def goes_on_after_endings(self, attributes: tuple[str, ...]) -> bool:
        """Whether it can be put in a state with no reset, which is slow where states are many."""
        endings = [pair for pair, _, terminated, _ in self.steps if terminated]
        if not endings:
            return False
        pairs = [self.rng.choice(each, CALIBRATION) for each in (endings, list(self.tries))]
        self.needs_resets = False
        return self.share_repeated(attributes, np.ravel(pairs, "F")) == 1

    def reads_table(self, reachable: Ints) -> bool:
        self.reset()
        states = [self.table.states[state] for state in self.rng.choice(reachable, 20)]
        try:
            return all(forced_step(self.env, state)[0] == state for state in states)
        except Exception:
            return False

    def entries(self) -> Ints:
        """For each step so far, its outcome's place in the table, or −1."""
        table = self.table
        try:
            pairs, successors, terminated, rewards = (
                np.array(self.steps, np.float64).reshape(-1, 4).T
            )
        except (TypeError, ValueError):
            raise self.refusal("it gave a reward that is no number") from None
        keys = keys_of(
            table.size, pairs.astype(np.int64), successors.astype(np.int64), terminated > 0
        )
        firsts = self.keys.searchsorted(keys)
        counts = self.keys.searchsorted(keys, "right") - firsts
        found = np.full(keys.size, -1)
        least_errors = REWARD_ROUNDING * np.maximum(abs(rewards), 1e-3)
        for offset in range(counts.max(initial=0)):  # outcomes may differ in their rewards alone
            entries = np.minimum(firsts + offset, self.keys.size - 1)
            errors = abs(table.rewards[entries] - rewards)
            is_nearer = (offset < counts) & (errors < least_errors)
            found[is_nearer] = entries[is_nearer]
            least_errors[is_nearer] = errors[is_nearer]
        return found

    def check_outcomes(self) -> Ints:
        entries = self.entries()
        if (entries < 0).any():
            pair, successor, terminated, reward = self.steps[entries.argmin()]
            raise self.refusal(
                f"a step led to the state {self.table.states[successor]}, with the reward {reward} "
                f"and terminated={terminated}, which {self.table.place_of(pair)} does not list"
            )
        return entries

    def check_frequencies(self, entries: Ints) -> None:
        """Of each outcome; and of all that stand alike in their lists, which tells more."""
        table = self.table
        counts = np.bincount(entries, minlength=table.pairs.size).astype(np.float64)
        tries = np.bincount(table.pairs, counts)[table.pairs]
        ranks = np.arange(table.pairs.size) - table.pairs.searchsorted(table.pairs)
        _, chances = np.unique(table.probabilities, return_inverse=True)
        states, actions = np.divmod(table.pairs, table.n_actions)
        is_still = table.successors == states
        by_rank = (chances * (ranks.max() + 1) + ranks) * table.n_actions + actions
        for groups in (np.arange(counts.size), by_rank, 2 * chances + is_still):
            _, examples, groups = np.unique(groups, return_index=True, return_inverse=True)
            k, n = np.array([np.bincount(groups, each) for each in (counts, tries)], np.float64)
            # Outcomes of one pair exclude each other, which only makes their sum vary less.
            worst = _too_surprising(k, n, table.probabilities[examples])
            if worst is not None:
                entry = examples[worst]
                raise self.refusal(
                    f"{table.place_of(table.pairs[entry])} gives the state "
                    f"{table.states[table.successors[entry]]} a probability of "
                    f"{table.probabilities[entry]:.3g}, but such outcomes came {k[worst]:,.0f} "
                    f"times in {n[worst]:,.0f}"
                )

    def checked_start(self) -> Floats:
        table = self.table
        counts = np.bincount(self.starts, minlength=table.size).astype(np.float64)
        if table.start is None:
            if np.count_nonzero(counts) > 1:
                raise ValueError(
                    f"{self.name} starts in several states, so it must give the probability of "
                    f"each, in {START_NAMES[0]}"
                )
            return np.asarray(counts / counts.sum())
        worst = _too_surprising(counts, np.full(table.size, counts.sum()), table.start)
        if worst is not None:
            raise self.refusal(
                f"{counts[worst]:,.0f} of {counts.sum():,.0f} resets led to the state "
                f"{table.states[worst]}, whose {START_NAMES[0]} is {table.start[worst]:.3g}"
            )
        return table.start

    def state_in(self, observation: Any) -> int:
        try:
            if observation == int(observation):
                return self.table.states.index(int(observation))
        except (TypeError, ValueError):
            pass
        raise self.refusal(f"it showed {observation!r}, which is not one of its states")

    def call(self, method: Callable[..., Any], n_results: int, *arguments: int) -> Any:
        try:
            results = method(*arguments)
        except Exception as error:
            raise self.refusal(f"{method.__name__} raised {error!r}") from error
        if not isinstance(results, tuple | list) or len(results) != n_results:
            raise self.refusal(f"{method.__name__} must return {n_results} values, got {results!r}")
        return results

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.name} does not do as its table P says: {reason}. An answer from the table "
            "would be for another environment; mend P, or sample the real one"
        )


def _too_surprising(counts: Floats, tries: Floats, probabilities: Floats) -> int | None:
    """The outcome whose count is least likely, if chance cannot explain that."""
    expected = tries * probabilities.clip(max=1)
    surprise = _divergence(counts, expected) + _divergence(tries - counts, tries - expected)
    worst = int(surprise.argmax())
    return worst if surprise[worst] > math.log(2 * counts.size / FALSE_ALARM) else None


def _divergence(seen: Floats, expected: Floats) -> Floats:
    """seen × log(seen / expected), which is 0 where nothing is seen."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(seen > 0, seen * np.log(seen / expected), 0.0)
