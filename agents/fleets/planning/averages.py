"""The exact long-run averages of a schedule on a small fleet.

GMRES moves the start distribution within the range of I − P until it is stationary. That gives the
limit from this start, whatever the chain's periods and classes. It would miss a very slow escape,
so the Poisson equation must then show the same gain in every state that can occur. Where it cannot,
the chain is written out and solved by elimination.

A schedule is given as its *probabilities* by phase, set of senders and state. The phases follow in
turn, and only round robin has more than one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from token_envs.arrays import Array, Bools, Floats

from ...planning.fast.long_run import IteratingChainSolver
from ...planning.markov.matrices import csr
from ...planning.markov.sizes import is_large
from ...planning.outcome import Outcome
from ...support.deadlines import check_deadline
from ...support.threads import serial_blas
from ..policies import FleetPolicy, RandomOrder, RoundRobin
from .joint import JointMdp, restarted_gmres

CHUNK = 100_000  # states
ACCURACY = 1e-12
AGREEMENT = 1e-8


@dataclass(frozen=True, eq=False)
class FleetOutcome(Outcome):
    """A fleet's long-run averages.

    Attributes:
        cost: The mean over the sensors of weight times cost.
        rates: Each sensor's updates per slot.
        at_cap: The mean share of time that a sensor spends at its greatest age.
        sensor_costs: Each sensor's average cost, before its weight.
    """

    sensor_costs: tuple[float, ...]


def schedule_probabilities(joint: JointMdp, policy: FleetPolicy) -> Array:
    """A policy's probabilities by phase, set and state. A deterministic one's are booleans."""
    subsets = joint.subsets
    fleet = subsets.fleet
    own = policy.layout
    n_sensors = len(joint.arms)
    n_phases = 1
    if isinstance(policy, RoundRobin):
        n_phases = n_sensors // math.gcd(n_sensors, own.channels)
    # The policy may group the same sensors into other kinds.
    to_own_cells = own.first_cells[own.sensors] - fleet.first_cells[fleet.sensors]

    rng = np.random.default_rng(0)
    chosen_sets = np.zeros((n_phases, 1, joint.size), np.uint8)
    for first in range(0, joint.size, CHUNK):
        check_deadline()
        cells = subsets.cells(np.arange(first, min(first + CHUNK, joint.size)))
        own_cells = cells + to_own_cells
        allowed = own.allowed[own_cells] & fleet.allowed[cells]
        for phase in range(n_phases):
            picks = policy.choose(own_cells, allowed, phase, rng)
            chosen_sets[phase, 0, first : first + CHUNK] = subsets.granted(picks, cells)
    if not isinstance(policy, RandomOrder):
        return np.asarray(chosen_sets == np.arange(joint.actions)[:, None])

    # Every allowed set that is as large as the one drawn is equally likely.
    set_sizes = subsets.members.sum(axis=1)
    is_possible = subsets.choices & (set_sizes[:, None] == set_sizes[chosen_sets])
    return np.asarray(is_possible / is_possible.sum(axis=1, keepdims=True))


@serial_blas()
def schedule_averages(joint: JointMdp, probabilities: Array) -> FleetOutcome:
    """The long-run averages of a schedule, from the start."""
    distribution = None
    if is_large(joint.size):
        distribution = _distribution_by_gmres(joint, probabilities)
    if distribution is None:
        distribution = _distribution_by_elimination(joint, probabilities)

    occupancies = _arm_occupancies(joint, probabilities, distribution)
    pairs = list(zip(occupancies, joint.arms, strict=True))
    rows = [((own * arm.cost).sum(), own[1].sum(), own[:, arm.at_cap].sum()) for own, arm in pairs]
    costs, rates, at_cap = np.transpose(rows)
    return FleetOutcome(
        cost=float(joint.weights @ costs),
        rates=tuple(rates.tolist()),
        at_cap=float(at_cap.mean()),
        sensor_costs=tuple(costs.tolist()),
    )


def _arm_occupancies(joint: JointMdp, probabilities: Array, distribution: Floats) -> list[Floats]:
    """Each sensor's own occupancy measure, by its action and its state."""
    sizes = joint.subsets.sizes
    occupancies = [np.zeros(arm.cost.shape) for arm in joint.arms]
    for number, members in enumerate(joint.subsets.members):
        check_deadline()
        with_this_set = (distribution * probabilities[:, number]).sum(axis=0).reshape(sizes)
        for sensor, sends in enumerate(members):
            by_own_state = np.moveaxis(with_this_set, sensor, 0).reshape(sizes[sensor], -1)
            occupancies[sensor][int(sends)] += by_own_state.sum(axis=1)
    return occupancies


class _Cycle:
    """The chain that takes one turn through all the phases. Its matrix is called P below."""

    def __init__(self, joint: JointMdp, probabilities: Array) -> None:
        self.joint = joint
        self.probabilities = probabilities
        self.costs = [(phase * joint.cost.T).sum(axis=0) for phase in probabilities]
        self._used_sets = [np.flatnonzero(phase.any(axis=1)) for phase in probabilities]
        self._expectations = [joint.expectation_under(phase) for phase in probabilities]

    def distributions(self, distribution: Floats) -> list[Floats]:
        """The distribution at the start of each phase, and after the last."""
        path = [distribution]
        for phase, sets in zip(self.probabilities, self._used_sets, strict=True):
            path.append(self.joint.next_distribution(path[-1], phase, sets))
        return path

    def forwards(self, distribution: Floats) -> Floats:
        """μP."""
        return self.distributions(distribution)[-1]

    def backwards(self, values: Floats, with_costs: bool = False) -> Floats:
        """Ph, or with the costs of the cycle c + Ph."""
        for phase in reversed(range(len(self.costs))):
            values = self._expectations[phase](values)
            if with_costs:
                values = values + self.costs[phase]
        return values

    def reachable(self) -> Bools:
        """The states in which a cycle can begin."""
        reached: Bools = self.joint.start > 0
        while True:
            wider = reached | (self.forwards(reached.astype(np.float64)) > 0)
            if (wider == reached).all():
                return reached
            reached = wider


def _distribution_by_gmres(joint: JointMdp, probabilities: Array) -> Floats | None:
    """The share of time in each phase and state, if it can be certified."""
    cycle = _Cycle(joint, probabilities)
    reachable = cycle.reachable()
    cycle_costs = reachable * cycle.backwards(np.zeros(joint.size), with_costs=True)

    def poisson(values: Floats) -> Floats:
        """h − Ph + g, with the mean of h standing for the gain g."""
        return np.asarray(reachable * (values - cycle.backwards(values) + values[reachable].mean()))

    values = restarted_gmres(poisson, cycle_costs, ACCURACY)
    if values is None:
        return None
    drift = cycle.forwards(joint.start) - joint.start
    change = restarted_gmres(lambda x: x - cycle.forwards(x), drift, ACCURACY)
    if change is None:
        return None
    stationary = (joint.start + change).clip(0)
    distribution = np.array(cycle.distributions(stationary)[:-1])
    distribution /= distribution.sum()

    gains = (cycle.backwards(values, with_costs=True) - values)[reachable] / len(probabilities)
    cost = (distribution * cycle.costs).sum()
    error = abs(gains - cost).max() + 1e-15 * abs(values).max()
    scale = max(abs(gains).max(), 1e-3 * abs(cycle_costs).max())
    return distribution if error <= AGREEMENT * scale else None


def _distribution_by_elimination(joint: JointMdp, probabilities: Array) -> Floats:
    """The same from the explicit chain, whose states are pairs of a phase and a joint state."""
    n_phases = len(probabilities)
    blocks = np.full((n_phases, n_phases), None)
    for phase, by_set in enumerate(probabilities):
        diagonals = [sparse.diags_array(row.astype(np.float64)) for row in by_set]
        blocks[phase, (phase + 1) % n_phases] = (
            sparse.hstack(diagonals, "csr") @ joint.explicit.matrix
        )
    chain = sparse.block_array(blocks, format="csr")
    chain.eliminate_zeros()
    start = np.pad(joint.start, (0, chain.shape[0] - joint.size))
    chain = csr(chain.data, chain.indices, chain.indptr, start.size)
    return (
        IteratingChainSolver(may_mix_quickly=False)
        .long_run(chain, start)
        .reshape(n_phases, joint.size)
    )
