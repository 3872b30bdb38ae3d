"""Whittle's indices, by following the optimal policy as the price of an update rises.

Under a fixed policy, updating once in a state gains `benefit − price × work` over idling, where
the work is the updates that this adds in all. The policy stays optimal until one of these changes
sign, and then that state switches. A switch to idling sets the state's index. A switch back, at a
higher price, shows that there is none (Niño-Mora, 2007; Gast, Gaujal and Khun, 2023).

A switch changes one row of the policy's sparse linear system, so one factorisation serves many.
A slight discount keeps that system regular where the policy splits the chain. The indices are
the limit as it vanishes, so for an arm that stands still while idle they are those of Gittins.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger
from scipy.sparse.linalg import splu

from token_envs.arrays import Floats
from token_envs.caps import Cap
from token_envs.model import Model

from ...planning.errors import SolverError
from ...planning.markov.matrices import origins_of
from ...policies.base import check_size
from ...support.caveats import Caveat, Caveats, ShowsCaveats
from ...support.progress import Progress, progress_bar
from ...support.threads import serial_blas
from .arms import Arm

MAX_STATES = 100_000
BLOCK = 64  # switches to a factorisation
REGULARISATIONS = (1e-14, 1e-8)  # 1 − discount, in the order in which they are tried
PIVOT_RANGE = (1e-3, 1e3)  # outside it, an update would lose too many digits
ROUNDING = 1e-13
TOLERANCE = 1e-6

ACTIVE = 1
PASSIVE = -1


@dataclass(frozen=True, eq=False, repr=False)
class Whittle(ShowsCaveats):
    """One sensor's Whittle indices.

    Attributes:
        table: Shaped like a policy's: the price at which idling and updating tie. It is −inf or
            inf where one of them is best at every price. It is NaN where updating is masked, and
            everywhere if there are no indices.
        indexable: Whether the set of idling states only grows with the price.
        caveats: One for each cap, since the indices near it are too low.
    """

    table: Floats
    indexable: bool
    caveats: Caveats = field(default=(), repr=False)


def indices_of(model: Model, *, progress: bool | None = None) -> Whittle:
    """The Whittle index of each of one sensor's states."""
    layout = model.layout
    if len(layout.actions) != 2:
        raise ValueError(f"Whittle indices need two actions, got {', '.join(layout.actions)}")
    if layout.fallbacks.any():
        raise ValueError("Whittle indices need action 0 to idle, in every state")
    check_size(layout.size, MAX_STATES, "Whittle indices")
    arm = Arm.of(model, whole=True)
    with progress_bar("indexing", int(arm.allowed.sum()), progress) as report, serial_blas():
        indices = _regularised_indices(arm, report)
    if indices is None:
        return Whittle(np.full(layout.shape, np.nan), indexable=False)
    table = np.where(arm.allowed, indices, np.nan).reshape(layout.shape)
    return Whittle(table, indexable=True, caveats=tuple(map(_near_cap, model.system._caps)))


def _near_cap(cap: Cap) -> Caveat:
    text = (
        f"the {cap.field} cap of {cap.value} holds down the indices near it; set it well beyond "
        "the values whose indices you use"
    )
    return Caveat("cap", text, f"The cap on {cap.field} holds down the indices near it.")


class _LostToRounding(ArithmeticError):
    """Rounding errors could have misled the search."""


def _regularised_indices(arm: Arm, report: Progress) -> Floats | None:
    for regularisation in REGULARISATIONS:
        with suppress(_LostToRounding):
            return _raise_price(Marginals(arm, regularisation), report)
    raise SolverError("rounding errors hide the order of this system's Whittle indices")


@np.errstate(divide="ignore", invalid="ignore")
def _raise_price(marginals: "Marginals", report: Progress) -> Floats | None:
    """The indices, or None if there are none."""
    _optimise_at_lowest_price(marginals)
    signs = marginals.signs
    cost_range = float(np.ptp(marginals.arm.cost)) or 1.0
    indices = np.where(signs == ACTIVE, np.inf, -np.inf)
    price = -np.inf
    for step in range(100 + 4 * signs.size):
        # The next state to switch is the one whose advantage crosses zero first.
        benefit, work = marginals.benefit_and_work
        benefit_error, work_error = marginals.errors
        crossings = benefit / work
        crossings[signs * work <= work_error] = np.inf
        state = int(crossings.argmin())
        crossing = crossings.item(state)
        if crossing == np.inf:
            # Where idling only delays the future, both are of the order of 1 − discount.
            is_unresolved = (abs(marginals.benefit_and_work) <= marginals.errors).all(axis=0)
            if (is_unresolved & (signs != 0) & np.isinf(indices)).any():
                raise _LostToRounding
            return indices

        error = benefit_error.item(state) + abs(crossing) * work_error.item(state)
        error /= abs(work.item(state))
        slack = TOLERANCE * max(abs(crossing), cost_range)
        if not error <= 1000 * slack or crossing < price - slack - error:
            raise _LostToRounding
        price = max(price, crossing)

        if signs[state] == ACTIVE:
            indices[state] = price
        elif price - indices[state] > slack + error:
            return None  # a passive state turns active again at a higher price
        else:
            indices[state] = np.inf
        marginals.switch(state, crossings)
        report(step)
    raise _LostToRounding


def _optimise_at_lowest_price(marginals: "Marginals") -> None:
    """Policy iteration at a price of −inf: the most updates, and among those the least cost."""
    for _ in range(100 + marginals.signs.size):
        benefit, work = marginals.signs * marginals.benefit_and_work
        benefit_error, work_error = marginals.errors
        should_switch = work < -work_error
        if not should_switch.any():
            should_switch = (work <= work_error) & (benefit < -benefit_error)
        if not should_switch.any():
            return
        marginals.signs[should_switch] *= -1
        marginals.refactorise()
    raise _LostToRounding


class Marginals:
    """Each state's marginal benefit and work, under a policy that starts active wherever it may be.

    The unknowns of the policy's Poisson equation are the relative values, with the gain in the
    place of the first state's 0.

    Attributes:
        signs: By state: `ACTIVE`, `PASSIVE`, or 0 where updating is masked.
        benefit_and_work: A row of each.
        errors: How far rounding and the discount may have moved each entry of those.
    """

    def __init__(self, arm: Arm, regularisation: float) -> None:
        self.arm = arm
        self.signs = arm.allowed.astype(np.float64)
        size = self.signs.size

        without_first = sparse.diags_array(np.arange(size).clip(max=1.0))
        gain_column = sparse.csr_array(np.ones((size, 1))) @ sparse.eye_array(1, size)
        p_idle, p_update = ((1 - regularisation) * p @ without_first for p in arm.matrices)
        self._all_passive = (without_first - p_idle + gain_column).tocsr()
        # What updating in a state changes in its row of P, and at once in its benefit and work.
        self._row_changes = (p_update - sparse.diags_array(self.signs) @ p_idle).tocsr()
        self._immediate = np.array([arm.cost[0] - arm.cost[1], np.ones(size)]) * arm.allowed
        self._row_change_sizes = abs(self._row_changes)
        self._entry_rows = origins_of(self._row_changes)

        # The rank-one updates since the last factorisation.
        self._switched = np.empty(BLOCK, np.int64)
        self._effects = np.empty((BLOCK, size))
        self._mixing = np.eye(BLOCK)
        self.refactorise()

    def refactorise(self) -> None:
        """Solve the current policy's equations from scratch."""
        is_active = self.signs == ACTIVE
        active_changes = self._row_changes.copy()
        active_changes.data *= is_active[self._entry_rows]
        matrix = (self._all_passive - active_changes).tocsc()
        try:
            self._factors = splu(matrix, relax=1, panel_size=1)
        except RuntimeError:  # it is singular
            raise _LostToRounding from None

        rewards = self._immediate[0] * is_active - self.arm.cost[0]
        values = self._factors.solve(np.array([rewards, is_active]).T)
        future = (self._row_changes @ values).T
        self.benefit_and_work = np.ascontiguousarray(self._immediate + future)
        future_sizes = (self._row_change_sizes @ abs(values)).T
        self.errors = ROUNDING * (abs(self._immediate) + future_sizes)
        self._n_switched = 0
        self._columns: dict[int, Floats] = {}

    def switch(self, state: int, crossings: Floats) -> None:
        """Reverse one state's action, by Sherman and Morrison's formula on top of earlier ones."""
        self.signs[state] *= -1
        n = self._n_switched
        effects = self._effects[:n]
        mixing = self._mixing[:n, :n]
        column = self._column(state, crossings)
        column = column + mixing.dot(column.take(self._switched[:n])).dot(effects)
        pivot = self.signs.item(state) - column.item(state)
        least, most = PIVOT_RANGE
        if n == BLOCK or not least < abs(pivot) < most:
            self.refactorise()
            return

        effect = np.multiply(column, 1 / pivot, out=self._effects[n])
        self._mixing[n, :n] = effects[:, state].dot(mixing)
        self._switched[n] = state
        self._n_switched += 1
        # benefit_and_work += outer(the state's own, effect), in place.
        own = self.benefit_and_work[:, state].copy()
        dger(1.0, effect, own, a=self.benefit_and_work.T, overwrite_a=True)

    def _column(self, state: int, crossings: Floats) -> Floats:
        """How a unit of reward in `state` moves every benefit, under the factorised policy."""
        if state not in self._columns:
            states = [state]
            if not self._columns:  # those that cross next will probably be wanted too
                states = crossings.argsort(kind="stable")[:BLOCK].tolist()
            units = np.zeros((len(states), crossings.size))
            units[range(len(states)), states] = 1
            columns = (self._row_changes @ self._factors.solve(units.T)).T.copy()
            self._columns.update(zip(states, columns, strict=True))
        return self._columns[state]
