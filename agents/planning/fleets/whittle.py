"""Whittle's indices, by following the optimal policy as the price of an update rises.

Under a fixed policy, updating once in a state gains `benefit − price × work` over idling, where
the work is the updates that this adds in all. The policy stays optimal until one of these changes
sign, and then that state switches. A switch to idling sets the state's index. A switch back, at a
higher price, shows that there is none (Niño-Mora, 2007; Gast, Gaujal and Khun, 2023).

A switch changes one row of the policy's sparse linear system, so one factorisation serves many.
A slight discount keeps that system regular where the policy splits the chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger
from scipy.sparse.linalg import splu

from token_envs.arrays import Bools, Floats

from ...support.limits import SolverError, check_size
from ...support.progress import progress_bar
from ...support.stacks import model_of
from ...support.threads import serial_blas
from ..algebra.elimination import origins_of
from .arms import Arm

MAX_STATES = 100_000
BLOCK = 64  # switches to a factorisation
LEAKS = (1e-14, 1e-8)
ROUNDING = 1e-13
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Whittle:
    """One sensor's Whittle indices.

    Attributes:
        table: Shaped like a policy's: the price at which idling and updating tie. It is −inf or
            inf where one of them is best at every price. It is NaN where updating is masked, and
            everywhere if there are no indices.
        indexable: Whether the set of idling states only grows with the price.
    """

    table: Floats
    indexable: bool


def whittle_indices(env: Any, *, progress: bool | None = None) -> Whittle:
    """The Whittle index of each state of one sensor, for the long-run average cost.

    Args:
        env: A system with two actions. Its buckets count as part of its state. With `b_max=None`
            the price takes the place of its budgets.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `table`, and whether the system is `indexable`.

    Raises:
        ValueError: If `env` has no model, more than two actions, or over 100,000 states.
        SolverError: If rounding hides the answer.
    """
    layout = (model := model_of(env)).layout
    if len(layout.actions) != 2:
        raise ValueError(f"Whittle indices need two actions, got {', '.join(layout.actions)}")
    check_size(layout.size, MAX_STATES, "Whittle indices")
    arm = Arm.of(model, whole=True)
    with progress_bar("indexing", int(arm.allowed.sum()), progress) as report, serial_blas():
        for leak in LEAKS:
            try:
                table = _sweep(Margins(arm, leak), report)
                break
            except FloatingPointError:
                continue
        else:
            raise SolverError("rounding errors hide the order of this system's Whittle indices")
    if table is None:
        return Whittle(np.full(layout.shape, np.nan), False)
    return Whittle(np.where(arm.allowed, table, np.nan).reshape(layout.shape), True)


class Margins:
    """Each state's benefit and work, under a policy that starts by updating wherever it may.

    The unknowns are the relative values, with the gain in the place of the first state's 0.

    Attributes:
        signs: 1 where the policy updates, −1 where it idles, and 0 where it must.
        lines: The benefits, and the works.
        noise: How far rounding and the discount may have moved each of those.
    """

    def __init__(self, arm: Arm, leak: float) -> None:
        self.arm, self.leak, self.signs = arm, leak, 1.0 * arm.allowed
        size = self.signs.size
        others = sparse.diags_array(np.arange(size).clip(max=1.0))
        idle, update = ((1 - leak) * matrix @ others for matrix in arm.matrices)
        gains = sparse.csr_array(np.ones((size, 1))) @ sparse.eye_array(1, size)
        self.idling = (others - idle + gains).tocsr()
        self.change = (update - sparse.diags_array(self.signs) @ idle).tocsr()
        self.steps = np.array([arm.cost[0] - arm.cost[1], np.ones(size)]) * arm.allowed
        self._sizes, self._origins = abs(self.change), origins_of(self.change)
        self._effects, self._mixing = np.empty((BLOCK, size)), np.eye(BLOCK)
        self._switched = np.empty(BLOCK, np.int64)
        self.refresh()

    def refresh(self) -> None:
        active, chosen = self.signs > 0, self.change.copy()
        chosen.data *= active[self._origins]
        try:
            self._factors = splu((self.idling - chosen).tocsc(), relax=1, panel_size=1)
        except RuntimeError:
            raise FloatingPointError from None
        right = np.array([self.steps[0] * active - self.arm.cost[0], active])
        values = self._factors.solve(right.T)
        self.lines = np.ascontiguousarray(self.steps + (self.change @ values).T)
        self.noise = ROUNDING * (abs(self.steps) + (self._sizes @ abs(values)).T)
        self.done, self._ready = 0, dict[int, Floats]()

    def switch(self, state: int, crossings: Floats) -> None:
        """By Sherman and Morrison's formula, on top of the switches since the last refresh."""
        if state not in self._ready:  # those that cross next will probably be wanted too
            states = [state] if self._ready else crossings.argsort(kind="stable")[:BLOCK].tolist()
            units = np.zeros((len(states), crossings.size))
            units[range(len(states)), states] = 1
            columns = (self.change @ self._factors.solve(units.T)).T.copy()
            self._ready.update(zip(states, columns, strict=True))
        self.signs[state] *= -1
        done, column = self.done, self._ready[state]
        effects, mixing = self._effects[:done], self._mixing[:done, :done]
        column = column + mixing.dot(column.take(self._switched[:done])).dot(effects)
        pivot = self.signs.item(state) - column.item(state)
        if done == BLOCK or not 1e-3 < abs(pivot) < 1e3:
            return self.refresh()
        effect = np.multiply(column, 1 / pivot, out=self._effects[done])
        self._mixing[done, :done] = effects[:, state].dot(mixing)
        self._switched[done], self.done = state, done + 1
        dger(1.0, effect, self.lines[:, state].copy(), a=self.lines.T, overwrite_a=True)
        return None


def _settle(margins: Margins) -> None:
    """Policy iteration at a price of −inf: the most updates, and among those the least cost."""
    for _ in range(100 + margins.signs.size):
        (benefit, work), noise = margins.signs * margins.lines, margins.noise
        wrong: Bools = work < -noise[1]
        if not (
            wrong := wrong if wrong.any() else (work <= noise[1]) & (benefit < -noise[0])
        ).any():
            return
        margins.signs[wrong] *= -1
        margins.refresh()
    raise FloatingPointError


@np.errstate(divide="ignore", invalid="ignore")
def _sweep(margins: Margins, report: Callable[[int], None]) -> Floats | None:
    """The indices, or None if there are none. It raises if rounding could have misled it."""
    _settle(margins)
    signs, price, scale = margins.signs, -np.inf, float(np.ptp(margins.arm.cost)) or 1.0
    table = np.where(signs > 0, np.inf, -np.inf)
    for step in range(100 + 4 * signs.size):
        benefit, work, noise = margins.lines[0], margins.lines[1], margins.noise
        crossings = benefit / work
        crossings[signs * work <= noise[1]] = np.inf
        if (at := crossings.item(state := int(crossings.argmin()))) == np.inf:
            return table
        error = (noise.item(0, state) + abs(at) * noise.item(1, state)) / abs(work.item(state))
        slack = TOLERANCE * max(abs(at), scale)
        if not error <= 1000 * slack or at < price - slack - error:
            raise FloatingPointError
        price = max(price, at)
        if signs[state] < 0 and price - table[state] > slack + error:
            return None
        table[state] = price if signs[state] > 0 else np.inf
        margins.switch(state, crossings)
        report(step)
    raise FloatingPointError
