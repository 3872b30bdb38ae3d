"""A policy's stationary distribution, from the transpose of the sweeps' system."""

import numpy as np

from token_envs.arrays import Bools, Floats

from ...markov.gmres import gmres
from ...markov.long_run import StoppingCriterion, classes_of
from .self_loops import solved_loops
from .solver import Sweeps

# Slots. In a chain that takes longer to settle, a small residual does not mean a small error.
TOO_SLOW = 1e8
LOOP_ACCURACY = 1e-10
MAX_ROUNDS = 4


def stationary_by_sweeps(
    sweeps: Sweeps, probabilities: Floats, criterion: StoppingCriterion
) -> Floats | None:
    """The state occupancy. None if there are several classes, or `criterion` is not met."""
    mdp = sweeps.mdp
    anchors = sweeps.tables.anchors
    is_inside = _only_class(sweeps, probabilities)
    if is_inside is None or not is_inside[anchors].any():
        return None
    # A state outside the class is left at once, which keeps its loop regular.
    loops = solved_loops(mdp, sweeps.tables.stays, probabilities, ~is_inside, LOOP_ACCURACY)
    if loops is None:
        return None
    inside = is_inside[anchors].astype(np.float64)
    lumped = sweeps.lump(probabilities, loops, inside, regularisation=0.0)
    if lumped.settling_time() > TOO_SLOW:
        return None

    # The unknown is the mass that enters the anchors in a slot. It equals what lands there, and the
    # visits that it makes sum to 1.
    even = inside.ravel() / inside.sum()
    per_visit = even.reshape(inside.shape).copy()
    per_visit[:, 0] -= mdp.restart * mdp.model.system.start[anchors]

    def balance(mass: Floats) -> Floats:
        visits, landed = sweeps.carry(probabilities, loops, mass)
        return np.asarray(mass - landed.ravel() + per_visit.ravel() * visits.sum())

    mass = np.zeros(even.size)
    residual = even
    goal = criterion.accuracy * np.linalg.norm(even)
    for _ in range(MAX_ROUNDS):
        mass += gmres(balance, lumped.masses, residual, float(goal / 2)).solution
        residual = even - balance(mass)
        occupancy = np.maximum(sweeps.tables.work[: mdp.shape[0]], 0)

        # The preconditioner turns the residual into an estimate of the error.
        errors = abs(sweeps.carry(probabilities, loops, lumped.masses(residual)).visits)
        error = float((errors * criterion.weights).sum())
        allowed = criterion.allowed_error(occupancy)
        norm = np.linalg.norm(residual)
        if norm <= goal and error <= allowed:
            return np.asarray(occupancy / occupancy.sum())
        if error > allowed:
            goal = min(goal, 0.3 * norm * allowed / error)
        if not goal > 1e-16 * np.linalg.norm(even):
            break
    return None


def _only_class(sweeps: Sweeps, probabilities: Floats) -> Bools | None:
    """The recurrent states that the start leads to, if they form one class."""
    mdp = sweeps.mdp
    if mdp.restart:
        return np.ones(mdp.shape, np.bool_)
    labels, is_recurrent = classes_of(sweeps.graph(probabilities), mdp.start.ravel() > 0)
    if np.ptp(labels[is_recurrent]):
        return None
    return is_recurrent.reshape(mdp.shape)
