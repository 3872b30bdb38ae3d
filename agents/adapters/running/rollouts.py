"""Sample an agent that has no table, by running it through its real wrappers."""

import itertools
import time
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from token_envs.arrays import Bools, Floats, Ints, Streams
from token_envs.hooks import RESET, HookableBatch, HookableEnv

from ...policies.controller import Controller
from ...support.errors import warn
from ...support.progress import Progress
from ..agents import mismatches
from ..agents.actors import ASSUMED_MASKS, Actor, CallingConvention, Unreadable
from ..agents.controllers import ControllerActor
from ..agents.conventions import actors_for, has_own_table, no_convention
from ..agents.own_policies import PolicyActor
from ..agents.predictors import ModelActor
from ..agents.trials import agreed_actor
from ..environments.driver import Fault, StackDriver
from ..environments.masks import route_masks_by_trial, warn_of_masks
from ..isolation.sandbox import sandboxed
from ..types import Agent, EnvLike, Layer

LONG_SECONDS = 120  # beyond this, a wait without a progress bar is warned of
MAX_STEPS_PER_SLOT = 10_000  # of a stack, before its base must have moved


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of a simulation.

    Attributes:
        seeds: One for each run.
        warmup: The slots before counting starts.
        slots: The slots that are counted.
    """

    seeds: Streams
    warmup: int
    slots: int

    @classmethod
    def seeded(cls, seed: int, count: int, warmup: int, slots: int) -> "Runs":
        """`count` independent runs that follow from one seed."""
        seeds = np.random.SeedSequence(seed).generate_state(count, np.uint64)
        return cls(np.asarray(seeds, np.uint64), warmup, slots)


class CostCounter(Protocol):
    """Counts the true cost of slots at a base environment, before each is taken."""

    def zeros(self, n_copies: int) -> tuple[Floats, Floats]:
        """Each copy's total cost, and the sums that all copies share, before any slot."""

    def count_single(self, env: Any, move: int, sums: Floats) -> Floats:
        """Add a single environment's next slot to `sums`, and return its cost."""

    def count_batch(self, env: Any, copies: Bools, moves: Ints, sums: Floats) -> Floats:
        """Add the next slot of some copies to `sums`, and return the cost of each of those."""


class Rollouts(NamedTuple):
    """The mean cost of each run, the counter's sums over them all, and how the agent was read.

    Unless it `ran_through_resets`, the end of an episode put the system back at its start.
    """

    costs: Floats
    sums: Floats
    read_as: str
    ran_through_resets: bool = True


def roll_out(
    env: EnvLike,
    agent: Agent,
    convention: CallingConvention,
    runs: Runs,
    counter: CostCounter,
    report: Progress | None,
    *,
    check_model: bool = False,
) -> Rollouts:
    """Make the runs.

    `check_model` compares a Stable-Baselines3 model with the stack, if no table has been tried.
    """
    with sandboxed(env, agent, frozen=convention.frozen) as stack:
        actors = _actors_for(agent, stack, convention)
        driver = _CountingDriver(stack, actors[0], runs, counter)
        if check_model and isinstance(actors[0], ModelActor):
            driver.restart(0)
            mismatches.check_without_steering(driver, actors[0])
        router = route_masks_by_trial(driver)
        actor = driver.actor = agreed_actor(driver, actors)

        try:
            costs, sums = driver.run_all(report)
        except Unreadable as error:
            raise no_convention([actor], [error]) from error.__cause__
        mismatches.warn_of_reordered_masks(router, agent)
        if actor.masks_mattered:
            warn_of_masks(f"masks change some of this network's actions. {ASSUMED_MASKS}")
        return Rollouts(costs, sums, actor.read_as, driver.runs_through_resets)


def _actors_for(agent: Agent, stack: Layer, convention: CallingConvention) -> list[Actor]:
    if convention.returns is None:
        if has_own_table(agent):
            return [PolicyActor(agent, stack, convention)]
        if isinstance(agent, Controller) and not hasattr(agent, "predict"):
            return [ControllerActor(agent, stack, convention)]
    return actors_for(agent, stack, convention)


class _EpisodesMatter(Exception):
    """Episodes end by more than a time limit, so their resets are part of the process."""


class _CountingDriver(StackDriver):
    """Runs an actor, and counts the cost of each slot at the base.

    Attributes:
        runs_through_resets: The objective is the long-run average, so the system goes on through a
            time limit, while the wrappers and the agent begin a new episode.
    """

    def __init__(self, env: Layer, actor: Actor, runs: Runs, counter: CostCounter) -> None:
        super().__init__(env, actor.agent, with_masks=actor.takes_masks)
        self.actor = actor
        self.runs = runs
        self.counter = counter
        self.runs_through_resets = True
        self._last_slot = runs.warmup + runs.slots
        self._begin_counting(n_counted=0)

    def restart(self, seed: int) -> None:
        """The same, and from the system's start."""
        self._slots[:] = 0
        super().restart(seed)

    def run_all(self, report: Progress | None) -> tuple[Floats, Floats]:
        """Make the runs, as many at a time as there are copies."""
        try:
            return self._run_each(report)
        except _EpisodesMatter:
            self.runs_through_resets = False
            return self._run_each(report)

    def _run_each(self, report: Progress | None) -> tuple[Floats, Floats]:
        seeds = self.runs.seeds
        began = time.monotonic()
        costs: list[Floats] = []
        _, sums = self.counter.zeros(self.n_copies)
        for first in range(0, seeds.size, self.n_copies):
            n_counted = min(self.n_copies, seeds.size - first)
            self._run(int(seeds[first]), n_counted)
            costs.extend(self._totals[:n_counted] / self.runs.slots)
            sums += self._sums
            if report is not None:
                report(len(costs))
            elif first == 0:
                _warn_if_long((time.monotonic() - began) * seeds.size / n_counted)
        return np.array(costs), sums

    def _run(self, seed: int, n_counted: int) -> None:
        """One run on each of the first `n_counted` copies."""
        self._begin_counting(n_counted)
        self.restart(seed)
        self.actor.begin_run()
        rng = np.random.default_rng(seed)
        for steps in itertools.count():
            slots_done = self._slots[:n_counted].min()
            if slots_done >= self._last_slot:
                return
            if steps >= MAX_STEPS_PER_SLOT * (slots_done + 1):
                raise ValueError(f"{self.env} takes actions without stepping its environment")
            self.step(self.actor.act(self, rng))
            if self.runs_through_resets and Fault.EPISODES in self.faults:
                raise _EpisodesMatter

    def single(self, env: HookableEnv, move: int) -> list[int] | None:
        super().single(env, move)
        i = self._copy_numbers[id(env)]
        if move == RESET:
            stays = self.runs_through_resets and self._slots[i] > 0 and not env.has_terminated
            return env.position if stays else None
        if i < self._n_counted and self.runs.warmup <= self._slots[i] < self._last_slot:
            self._totals[i] += self.counter.count_single(env, int(move), self._sums)
        self._slots[i] += 1
        return None

    def batch(self, env: HookableBatch, moves: Ints) -> Ints | None:
        super().batch(env, moves)
        steps = moves >= 0
        counted = steps & (self.runs.warmup <= self._slots) & (self._slots < self._last_slot)
        counted[self._n_counted :] = False
        self._totals[counted] += self.counter.count_batch(env, counted, moves, self._sums)
        self._slots += steps

        resets = moves == RESET
        if not (self.runs_through_resets and resets.any()):
            return None
        stays = resets & (self._slots > 0)
        landings = env.position
        landings[~stays, -1] = -1  # left to chance
        return landings

    def _begin_counting(self, n_counted: int) -> None:
        self._n_counted = n_counted
        self._slots = np.zeros(self.n_copies, np.int64)
        self._totals, self._sums = self.counter.zeros(self.n_copies)


def _warn_if_long(seconds: float) -> None:
    if seconds > LONG_SECONDS:
        warn(
            f"running the real agent will take about {seconds / 60:.0f} minutes; pass "
            "fewer slots or runs, or progress=True"
        )
