"""Find a trap: a set of states that an agent falls into, stays in, and fares otherwise in.

With Q the chain among the states outside, the expected visits before the fall are
v = start (I − Q)⁻¹, and the probability of ending in the trap is p = (I − Q)⁻¹ P 1_trap. Among the
runs that do end there, state s has v(s) p(s) / (start · p) visits. A fall may take 1e20 slots, so
these systems are solved by elimination without subtraction.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import observations_at
from token_envs.states import describe_state

from ..planning.chains.chain import Chain, Evaluation
from ..planning.chains.poisson import class_means
from ..planning.dispatcher import solvers
from ..planning.markov.long_run import classes_of
from ..planning.markov.matrices import Indices, submatrix
from ..support.caveats import Caveat, Caveats
from ..support.threads import serial_blas

LONG_RUN = 100_000  # slots
NOTICEABLE = 1e-3  # a difference between two costs, relative to them
SELDOM = 1e-3  # a share of runs
RARE = 1e-4  # a way out that is less likely than this may as well be shut
LEAST_SHARE = 0.01  # of the long run, for a trap that has such a way out
WARM_UP = 50  # slots, besides twice the time to fill the buckets and pass through the nodes


@dataclass(frozen=True, eq=False)
class Trap:
    """States that an agent falls into, and never or hardly ever leaves.

    Attributes:
        observations: Those states, one to a row, the most visited first.
        probability: The chance of ever falling in.
        slots: The expected slots until then, among the runs that do.
        cost_before: The cost per slot of those runs until then.
        cost: The cost per slot in the trap.
    """

    observations: Ints
    probability: float
    slots: float
    cost_before: float
    cost: float
    _fields: tuple[str, ...] = field(repr=False)

    def __str__(self) -> str:
        place = describe_state(self._fields, self.observations[0].tolist())
        if len(self.observations) > 1:
            place += f" and {len(self.observations) - 1:,} other state(s)"
        slots = f"{self.slots:,.0f}" if self.slots < 1e9 else f"{self.slots:.2g}"
        return (
            f"falls into a trap at {place}, with probability {self.probability:.3g}, after "
            f"{slots} slots on average. It costs {self.cost_before:.6g} per slot until then, and "
            f"{self.cost:.6g} from then on"
        )

    @property
    def _added_cost(self) -> float:
        """The long-run cost, less what it would be if runs went on as they do before the fall."""
        return self.probability * (self.cost - self.cost_before)

    def _caveats(self, cost: float, subject: str) -> Caveats:
        """One if it bears on the long-run `cost`, although a long run would not meet it."""
        is_unseen = self.slots >= LONG_RUN or self.probability < SELDOM
        if not is_unseen or abs(self._added_cost) <= NOTICEABLE * abs(cost):
            return ()
        text = (
            f"{subject} is decided by something that a long run would not meet: the agent {self}. "
            "For the cost of one episode, pass horizon="
        )
        footnote = "A trap that a long run would not meet decides the cost; explain describes it."
        return (Caveat("trap", text, footnote, is_grave=True),)


@serial_blas()
def find_trap(chain: Chain, evaluation: Evaluation) -> Trap | None:
    """The trap of a chain whose long-run `evaluation` is known, if it has one."""
    outcome, occupancy, values = evaluation
    if values is not None and np.ptp(values) <= LONG_RUN * NOTICEABLE * abs(outcome.cost):
        return None  # the total cost of any run is within that span of the average's

    run = _Run(chain, occupancy)
    trap = None
    is_start_recurrent = occupancy is not None and (occupancy[chain.start > 0] > 0).all()
    if not is_start_recurrent:
        trap = _closed_trap(run)
    if trap is None and _has_rare_moves(chain) and _rare_moves_matter(run):
        trap = _leaky_trap(run)
    return trap


class _Run:
    """A chain with its classes, and a state occupancy that may be at hand already."""

    def __init__(self, chain: Chain, occupancy: Floats | None) -> None:
        self.chain = chain
        self._occupancy = occupancy

    @property
    def occupancy(self) -> Floats:
        return self.chain.state_occupancy if self._occupancy is None else self._occupancy

    @cached_property
    def classes(self) -> tuple[Indices, Bools]:
        return classes_of(self.chain.matrix, self.chain.start > 0)


def _has_rare_moves(chain: Chain) -> bool:
    """Whether the agent or the system does anything with a tiny probability."""
    chances = (chain.probabilities, chain.mdp.transitions.data)
    return any(((each > 0) & (each < RARE)).any() for each in chances)


class _Approach:
    """The part of a run before it first reaches one of the states `is_end`."""

    def __init__(self, run: _Run, is_end: Bools) -> None:
        self.run = run
        matrix = run.chain.matrix
        self.states = np.flatnonzero(run.chain.is_reached & ~is_end)
        exits = (matrix @ is_end.astype(np.float64))[self.states]
        flows = submatrix(matrix, self.states, self.states)
        self._factors = solvers.chain_solver().factors(flows, exits)
        self.visits = self._factors.solve(run.chain.start[self.states], trans="T").clip(0)
        self.slots = float(self.visits.sum())
        self.cost = float(self.visits @ run.chain.costs[self.states]) / self.slots

    def fall_into(self, is_trap: Bools) -> Trap:
        """The runs that end in some of those states."""
        run = self.run
        entering = (run.chain.matrix @ is_trap.astype(np.float64))[self.states]
        p_trap = self._factors.solve(entering).clip(0, 1)
        probability = float(run.chain.start[self.states] @ p_trap + run.chain.start[is_trap].sum())
        visits = self.visits * p_trap / probability
        slots = float(visits.sum())
        cost_before = float(visits @ run.chain.costs[self.states]) / slots if slots else self.cost

        states = np.flatnonzero(is_trap)
        occupancy = run.occupancy[states]
        by_share = states[np.argsort(-occupancy, kind="stable")]
        layout = run.chain.model.state_layout
        indices = run.chain.states[by_share]
        _, firsts = np.unique(indices, return_index=True)  # a state may be there with several nodes
        return Trap(
            observations=observations_at(layout, indices[np.sort(firsts)]),
            probability=min(probability, 1.0),
            slots=slots,
            cost_before=cost_before,
            cost=float(occupancy @ run.chain.costs[states] / occupancy.sum()),
            _fields=tuple(layout.fields),
        )


def _closed_trap(run: _Run) -> Trap | None:
    """A closed class is a trap unless getting there is only the warm-up of every run."""
    labels, is_recurrent = run.classes
    if is_recurrent[run.chain.start > 0].all():
        return None
    approach = _Approach(run, is_recurrent)
    is_end = is_recurrent & (np.bincount(labels, run.occupancy) > 0)[labels]
    gains = class_means(run.chain.costs, run.occupancy, labels)
    margin = NOTICEABLE * abs(gains)
    is_dearer = gains > approach.cost + margin

    is_trap = gains > gains[is_end].min() + margin  # other runs end in a better class
    if approach.slots >= LONG_RUN:
        is_trap |= abs(gains - approach.cost) > margin
    elif approach.slots >= _warm_up(run.chain):
        is_trap |= is_dearer
    elif run.chain.model.system.idle is not None:
        p_update = 1 - run.chain.probabilities[run.chain.model.system.idle].ravel()
        is_silent = np.bincount(labels, p_update)[labels] == 0
        if approach.visits @ p_update[approach.states] > 0:
            is_trap |= is_dearer & is_silent

    is_trap &= is_end
    if not is_trap.any():
        return None
    return approach.fall_into(is_trap)


def _warm_up(chain: Chain) -> float:
    filling = sum(bucket.size / bucket.rate for bucket in chain.model.buckets)
    return WARM_UP + 2 * (filling + chain.table.n_nodes - 1)


def _rare_moves_matter(run: _Run) -> bool:
    """Whether, without them, the start is not in one closed class with most of the long run."""
    common = run.chain.matrix.copy()
    common.data[common.data < RARE] = 0
    common.eliminate_zeros()
    labels, is_recurrent = classes_of(common, run.chain.start > 0)
    start_labels = labels[run.chain.start > 0]
    if np.ptp(start_labels) or not is_recurrent[run.chain.start > 0].all():
        return True
    return bool(run.occupancy[labels != start_labels[0]].sum() >= LEAST_SHARE)


def _leaky_trap(run: _Run) -> Trap | None:
    """States that hold the agent for much of the long run, and for little of an early part."""
    early_occupancy = run.chain.under(discount=1 - 1 / LONG_RUN).state_occupancy
    is_trap = run.occupancy > 10 * early_occupancy
    if run.occupancy[is_trap].sum() < LEAST_SHARE:
        return None
    is_trap &= (
        run.occupancy >= 1e-3 * run.occupancy[is_trap].max()
    )  # the ways in and out are no part
    if is_trap[run.chain.start > 0].any():
        return None

    labels, is_recurrent = run.classes
    is_other_class = is_recurrent & ~np.isin(labels, labels[is_trap])
    trap = _Approach(run, is_trap | is_other_class).fall_into(is_trap)
    if abs(trap.cost - trap.cost_before) <= NOTICEABLE * abs(trap.cost):
        return None
    return trap
