"""The exact long-run averages of a schedule on a small fleet.

GMRES moves the start distribution within the range of I − P until it is stationary. That gives the
limit from this start, whatever the chain's periods and classes. It would miss a very slow escape,
so the Poisson equation must then show the same gain in every state that can occur. Where it cannot,
the chain is written out and solved by elimination.

GMRES serves a controller whose nodes follow in turn whatever it sees, as one node does. Its
*probabilities* are then by node, set of senders and state.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Array, Bools, Floats

from ...planning.chains.averages import Outcome
from ...planning.chains.product import product_of
from ...planning.dispatcher import solvers
from ...planning.markov.matrices import is_large
from ...policies.controller_table import ControllerTable
from ...policies.fleets.schedules import FleetPolicy, RandomOrder
from ...support.deadlines import check_deadline
from ...support.threads import serial_blas
from ..caps import cap_flags, capped_fields, with_caps
from .joint import JointMdp, restarted_gmres

CHUNK = 100_000  # states
ACCURACY = 1e-12
AGREEMENT = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class FleetOutcome(Outcome):
    """A fleet's long-run averages.

    Attributes:
        cost: The mean over the sensors of weight times cost.
        rates: Each sensor's updates per slot.
        at_cap: The mean share of time that a sensor spends at its greatest age, or any other cap.
        at_caps: That share for each capped field.
        cap_bias: 0 if no time is spent at a cap, and otherwise None: it is not measured.
        sensor_costs: Each sensor's average cost, before its weight.
    """

    sensor_costs: tuple[float, ...]


def schedule_table(joint: JointMdp, policy: FleetPolicy) -> ControllerTable:
    """A schedule by joint state and set. A deterministic one's probabilities are booleans."""
    subsets = joint.subsets
    fleet = subsets.fleet
    own = policy.layout
    n_nodes = policy._n_nodes
    # The policy may group the same sensors into other kinds.
    to_own_cells = own.first_cells[own.sensors] - fleet.first_cells[fleet.sensors]

    rng = np.random.default_rng(0)
    chosen_sets = np.zeros((n_nodes, joint.size), np.uint8)
    for first in range(0, joint.size, CHUNK):
        check_deadline()
        cells = subsets.cells(np.arange(first, min(first + CHUNK, joint.size)))
        own_cells = cells + to_own_cells
        allowed = own.allowed[own_cells] & fleet.allowed[cells]
        for node in range(n_nodes):
            picks = policy.choose(own_cells, allowed, node, rng)
            chosen_sets[node, first : first + CHUNK] = subsets.granted(picks, cells)

    if isinstance(policy, RandomOrder):
        # Every allowed set that is as large as the one drawn is equally likely.
        set_sizes = subsets.members.sum(axis=1)
        is_possible = subsets.choices & (set_sizes[:, None] == set_sizes[chosen_sets])
        by_set = is_possible / is_possible.sum(axis=0)
    else:
        by_set = chosen_sets.ravel() == np.arange(joint.actions)[:, None]
    return ControllerTable(by_set.T, joint.size, _in_turn(n_nodes, joint.size))


def _in_turn(n_nodes: int, n_states: int) -> Array | None:
    """The `next_nodes` of a controller that goes round its nodes."""
    if n_nodes == 1:
        return None
    return np.roll(np.arange(n_nodes, dtype=np.min_scalar_type(n_nodes)), -1).repeat(n_states)


def schedule_occupancy(joint: JointMdp, table: ControllerTable) -> Iterable[Floats]:
    """The long-run share of time from the start, one set of senders at a time, by state."""
    occupancy = None
    if is_large(joint.size) and table.pairs is None:
        in_turn = _in_turn(len(table.probabilities) // joint.size, joint.size)
        if np.array_equal(np.asarray(table.next_nodes), np.asarray(in_turn)):
            occupancy = _occupancy_by_gmres(joint, table)
    return _occupancy_by_elimination(joint, table) if occupancy is None else occupancy


@serial_blas()
def schedule_averages(joint: JointMdp, table: ControllerTable) -> FleetOutcome:
    """The long-run averages of a schedule, from the start."""
    occupancies = _arm_occupancies(joint, schedule_occupancy(joint, table))
    pairs = list(zip(occupancies, joint.arms, strict=True))
    costs, rates = np.transpose([((own * arm.cost).sum(), own[1].sum()) for own, arm in pairs])
    outcome = FleetOutcome(
        cost=float(joint.weights @ costs),
        rates=tuple(rates.clip(max=1).tolist()),
        at_cap=0.0,
        sensor_costs=tuple(costs.tolist()),
    )

    names = capped_fields(joint.fleet)
    systems = [joint.fleet.kinds[kind].system for kind in joint.fleet.layout.sensors]
    times = [
        own.reshape(-1, system.size).sum(axis=0) @ cap_flags(system, names)
        for own, system in zip(occupancies, systems, strict=True)
    ]
    return with_caps(outcome, names, np.mean(times, axis=0))


def _arm_occupancies(joint: JointMdp, occupancy: Iterable[Floats]) -> list[Floats]:
    """Each sensor's own occupancy measure, by its action and its state.

    `occupancy` gives the fleet's, one set at a time.
    """
    sizes = joint.subsets.sizes
    occupancies = [np.zeros(arm.cost.shape) for arm in joint.arms]
    for members, by_state in zip(joint.subsets.members, occupancy, strict=True):
        check_deadline()
        with_this_set = by_state.reshape(sizes)
        for sensor, sends in enumerate(members):
            by_own_state = np.moveaxis(with_this_set, sensor, 0).reshape(sizes[sensor], -1)
            occupancies[sensor][int(sends)] += by_own_state.sum(axis=1)
    return occupancies


class _Cycle:
    """The chain that takes one turn through all the nodes. Its matrix is called P below."""

    def __init__(self, joint: JointMdp, probabilities: Array) -> None:
        self.joint = joint
        self.probabilities = probabilities
        self.costs = [(by_set * joint.cost.T).sum(axis=0) for by_set in probabilities]
        self._used_sets = [np.flatnonzero(by_set.any(axis=1)) for by_set in probabilities]
        self._expectations = [joint.expectation_under(by_set) for by_set in probabilities]

    def distributions(self, distribution: Floats) -> list[Floats]:
        """The distribution in each node, and after the last."""
        path = [distribution]
        for by_set, sets in zip(self.probabilities, self._used_sets, strict=True):
            path.append(self.joint.next_distribution(path[-1], by_set, sets))
        return path

    def forwards(self, distribution: Floats) -> Floats:
        """μP."""
        return self.distributions(distribution)[-1]

    def backwards(self, values: Floats, with_costs: bool = False) -> Floats:
        """Ph, or with the costs of the cycle c + Ph."""
        for node in reversed(range(len(self.costs))):
            values = self._expectations[node](values)
            if with_costs:
                values = values + self.costs[node]
        return values

    def reachable(self) -> Bools:
        """The states in which a cycle can begin."""
        reached: Bools = self.joint.start > 0
        while True:
            wider = reached | (self.forwards(reached.astype(np.float64)) > 0)
            if (wider == reached).all():
                return reached
            reached = wider


def _occupancy_by_gmres(joint: JointMdp, table: ControllerTable) -> Iterable[Floats] | None:
    """By set and state, if it can be certified."""
    probabilities = table.probabilities.T.reshape(joint.actions, -1, joint.size).swapaxes(0, 1)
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
    if not error <= AGREEMENT * scale:
        return None
    return ((distribution * by_node).sum(axis=0) for by_node in probabilities.swapaxes(0, 1))


def _occupancy_by_elimination(joint: JointMdp, table: ControllerTable) -> Iterable[Array]:
    """The same from the explicit chain, for any controller."""
    states = table.states
    rows, matrix, start = product_of(joint.explicit, table, states)
    by_pair = solvers.chain_solver(may_mix_quickly=False).long_run(matrix, start)
    by_set = table.probabilities[rows].T
    return (np.bincount(states[rows], by_pair * each, joint.size) for each in by_set)
