"""`RecordRegret` for a vector environment."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from gymnasium.vector import VectorWrapper

from token_envs.arrays import Array, Bools, Envs, Floats, Info, Ints, Observation
from token_envs.compiled import kernel
from token_envs.hooks import NO_MOVE, RESET, HookableBatch, HookableEnv

from ...adapters.inspecting import layers
from ...support.caveats import Caveats
from .charges import Charges

# The rows of the totals. Each budget's violation has one from the last.
REGRET, EXPECTED_REGRET, VIOLATION = range(3)

Result = TypeVar("Result")


class RecordBatchRegret(VectorWrapper):
    """Each total is an array, with a first axis for the copies."""

    def __init__(self, env: Envs, optimum: float, charges: Charges, caveats: Caveats) -> None:
        if any(isinstance(layer, RecordBatchRegret) for layer in layers.first_copy(env)):
            raise ValueError(f"{env} records its regret already")
        if layers.has_workers(env) and not all(env.unwrapped.call("has_wrapper_attr", "visit")):  # type: ignore[attr-defined]
            raise ValueError(
                "the steps of another library's environment cannot be followed in a worker; wrap "
                "each copy in RecordRegret, or use a SyncVectorEnv"
            )
        super().__init__(env)
        self.optimum = optimum
        self.caveats = caveats
        self._base: Any = env.unwrapped
        self._is_native = isinstance(self._base, HookableBatch)
        self._has_regrets = charges.regrets is not None
        self._tables = _tables_of(charges)
        self._totals = np.zeros((VIOLATION + charges.n_budgets, self.num_envs))
        self._resets = np.full(self.num_envs, -1)
        self._all_copies = np.ones(self.num_envs, np.bool_)
        if not self._is_native:
            self._take_trails()

    @property
    def regret(self) -> Floats:
        return np.array(self._totals[REGRET])

    @property
    def expected_regret(self) -> Floats | None:
        return np.array(self._totals[EXPECTED_REGRET]) if self._has_regrets else None

    @property
    def violation(self) -> Floats:
        return self._totals[VIOLATION:].T.copy()

    @property
    def resets(self) -> Ints:
        return self._resets.clip(0)

    def reset(self, **arguments: Any) -> tuple[Observation, Info]:
        (observations, info), trail = self._follow(lambda _: self.env.reset(**arguments), None)
        self._charge(trail, np.zeros(self.num_envs), info)
        return observations, info

    def step(self, actions: Any) -> tuple[Observation, Array, Bools, Bools, Info]:
        results, trail = self._follow(self.env.step, actions)
        _, rewards, _, _, info = results
        self._charge(trail, np.asarray(rewards, np.float64), info)
        return results

    def _follow(self, move: Callable[[Any], Result], actions: Any) -> tuple[Result, list[Ints]]:
        """What a step or a reset returns, and the trail that it leaves."""
        base = self._base
        if not self._is_native:
            return move(actions), self._take_trails()
        base._trail = []
        try:
            return move(actions), base._trail
        finally:
            base._trail = None

    def _take_trails(self) -> list[Ints]:
        return _side_by_side(self._base.call("visit", _take_trail))

    def _charge(self, trail: list[Ints], rewards: Floats, info: Info) -> None:
        totals = self._totals
        resets = self._resets
        for pairs in trail:
            _add_move(pairs, rewards, self.optimum, self._tables, totals, resets)
            if len(trail) > 1:  # the rewards are those of the whole trail
                rewards = np.zeros(self.num_envs)

        totals = totals.copy()
        has_key = self._all_copies.copy()
        info["regret"] = totals[REGRET]
        info["violation"] = totals[VIOLATION:].T
        info["resets"] = resets.copy()
        info["_regret"] = info["_violation"] = info["_resets"] = has_key
        if self._has_regrets:
            info["expected_regret"] = totals[EXPECTED_REGRET]
            info["_expected_regret"] = has_key


def _tables_of(charges: Charges) -> Floats:
    """A row for each total that can change, from the expected regret. `NO_MOVE` is column 0."""
    rows = [] if charges.excess is None else list(charges.excess.T)
    if charges.regrets is not None:
        rows.insert(0, charges.regrets)
    elif rows:
        rows.insert(0, np.zeros(len(rows[0])))
    else:
        return np.zeros((0, 0))
    return np.pad(rows, ((0, 0), (-NO_MOVE, 0)))


@kernel
def _add_move(
    pairs: Ints, rewards: Floats, optimum: float, tables: Floats, totals: Floats, resets: Ints
) -> None:
    """Add one entry of a trail to the totals. A copy that only resets takes no slot."""
    for i in range(pairs.size):
        resets[i] += pairs[i] == RESET
    regret = totals[REGRET]
    for i in range(pairs.size):
        regret[i] -= rewards[i] + optimum * (pairs[i] >= 0)
    for row in range(len(tables)):
        table = tables[row]
        total = totals[EXPECTED_REGRET + row]
        for i in range(pairs.size):
            total[i] += table[np.uint64(pairs[i] - NO_MOVE)]


def _take_trail(base: HookableEnv) -> list[int]:
    """One copy's trail since it was last taken. This runs in the copy's own process."""
    trail = base._trail or []
    base._trail = []
    return trail


def _side_by_side(trails: tuple[list[int], ...]) -> list[Ints]:
    """The trails of single environments, as that of one batch."""
    table = np.full((max(map(len, trails)), len(trails)), NO_MOVE)
    for copy, trail in enumerate(trails):
        table[: len(trail), copy] = trail
    return list(table)
