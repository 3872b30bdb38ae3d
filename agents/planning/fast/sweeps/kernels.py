"""Passes over a token MDP that treat all the levels of one system state together.

`tables.py` explains the arguments. They arrive as plain tuples, which reach a kernel far sooner
than named ones. The plain forms are products with the matrices of `SparseMdp`.
"""

import numpy as np

from token_envs.arrays import Actions, Array, Floats, Ints

from ...markov.compiling import STEPS_PER_CALL, Index, kernel
from ...markov.matrices import Indices
from .self_loops import NO_CHAIN, Loops
from .tables import PADDED_ROWS, SPARE_ROW, Moves, Slots, SystemRows

Arrays = tuple[Array, ...]


@kernel
def backward(
    row_arrays: Arrays,
    move_arrays: Arrays,
    slot_arrays: Arrays,
    loop_arrays: Arrays,
    order: Ints,
    policy: Actions,
    discount: float,
    costs: Floats,
    work: Floats,
) -> None:
    """work = costs + discount × the expected next value, state by state in `order`.

    `costs` has one row that all states share, or a row for each.
    """
    rows = SystemRows(*row_arrays)
    moves = Moves(*move_arrays)
    loops = Loops(*loop_arrays)
    slots, leads, scratch = Slots(*slot_arrays)
    n_levels = work.shape[1]
    n_actions = slots.size // rows.patterns.size
    n_outcomes = moves.probabilities.shape[1]
    padded = scratch[:PADDED_ROWS].ravel()
    mixed = padded[n_levels : 2 * n_levels]

    for state in order:
        pattern = rows.patterns[state]
        idle_row = n_actions * state
        for action in range(n_actions):
            row = idle_row + action
            expected = scratch[slots[row]]
            if leads[row]:
                # The expectation over the system's next state, and then over the next level.
                first = rows.bounds[row]
                for entry in range(first, rows.bounds[row + 1]):
                    successor = work[rows.targets[entry]]
                    _add(mixed, rows.probabilities[entry], successor, entry == first)
                for outcome in range(n_outcomes):
                    move = (n_actions * pattern + action) * n_outcomes + outcome
                    probability = moves.probabilities[pattern, outcome]
                    shifted = padded[n_levels + moves.shifts[move] :]
                    _add(expected, probability, shifted, outcome == 0)
                    for odd in range(moves.odd_bounds[move], moves.odd_bounds[move + 1]):
                        level = moves.odd_levels[odd]
                        error = mixed[moves.odd_targets[odd]] - shifted[level]
                        expected[level] += probability * error
            if action > 0:
                own_costs = costs[state % len(costs)]
                idling = scratch[slots[idle_row]]
                _choose(work[state], own_costs, discount, idling, expected, policy[state], action)

        chain = loops.chains[state]
        if chain != NO_CHAIN:
            values = work[state]
            for step in range(np.uint64(loops.bounds[chain]), np.uint64(loops.bounds[chain + 1])):
                values[loops.targets[step]] += loops.weights[step] * values[loops.origins[step]]
            _scale(values, loops.scales[chain])


@kernel
def forward(
    row_arrays: Arrays,
    move_arrays: Arrays,
    slot_arrays: Arrays,
    loop_arrays: Arrays,
    order: Ints,
    policy: Floats,
    work: Floats,
) -> None:
    """Carry each state's mass on to its successors: the transpose of `backward`."""
    rows = SystemRows(*row_arrays)
    moves = Moves(*move_arrays)
    loops = Loops(*loop_arrays)
    slots, leads, scratch = Slots(*slot_arrays)
    n_levels = work.shape[1]
    n_actions = slots.size // rows.patterns.size
    n_outcomes = moves.probabilities.shape[1]
    padded = scratch[:PADDED_ROWS].ravel()
    moved = padded[n_levels : 2 * n_levels]
    share = scratch[SPARE_ROW]
    is_empty = np.ones(len(scratch), np.bool_)

    for position in range(order.size - 1, -1, -1):
        state = order[position]
        pattern = rows.patterns[state]
        mass = work[state]
        chain = loops.chains[state]
        if chain != NO_CHAIN:
            _scale(mass, loops.scales[chain])
            for step in range(loops.bounds[chain + 1] - 1, loops.bounds[chain] - 1, -1):
                at = np.uint64(step)
                mass[loops.origins[at]] += loops.weights[at] * mass[loops.targets[at]]

        for action in range(n_actions):
            # A shared slot collects its rows' mass, and the row that leads sends it all on.
            row = n_actions * state + action
            taken = scratch[slots[row]]
            _add_product(taken, mass, policy[action, state], is_empty[slots[row]])
            is_empty[slots[row]] = leads[row]
            if not leads[row]:
                continue

            _add(moved, 0.0, taken, True)
            for outcome in range(n_outcomes):
                move = (n_actions * pattern + action) * n_outcomes + outcome
                _add(share, moves.probabilities[pattern, outcome], taken, True)
                for odd in range(moves.odd_bounds[move], moves.odd_bounds[move + 1]):
                    moved[moves.odd_targets[odd]] += share[moves.odd_levels[odd]]
                    share[moves.odd_levels[odd]] = 0.0
                first = n_levels + moves.shifts[move]
                _add(padded[first : first + n_levels], 1.0, share, False)
            for entry in range(rows.bounds[row], rows.bounds[row + 1]):
                _add(work[rows.targets[entry]], rows.probabilities[entry], moved, False)


@kernel
def changes(
    row_arrays: Arrays,
    move_arrays: Arrays,
    states: Ints,
    values: Floats,
    change: Floats,
    size: Floats,
) -> None:
    """Fill `change` and `size` as `LinearSolver.changes` says, in some of the system's states."""
    rows = SystemRows(*row_arrays)
    moves = Moves(*move_arrays)
    n_actions, _, n_levels = change.shape
    n_outcomes = moves.probabilities.shape[1]
    for state in states:
        pattern = rows.patterns[state]
        for action in range(n_actions):
            row = n_actions * state + action
            change[action, state] = 0.0
            size[action, state] = 0.0
            for entry in range(rows.bounds[row], rows.bounds[row + 1]):
                successor = rows.targets[entry]
                for outcome in range(n_outcomes):
                    move = (n_actions * pattern + action) * n_outcomes + outcome
                    probability = rows.probabilities[entry] * moves.probabilities[pattern, outcome]

                    # The usual levels, from `first` on, go to those from `target` on.
                    first = np.uint64(max(-moves.shifts[move], 0))
                    target = np.uint64(max(moves.shifts[move], 0))
                    for i in range(np.uint64(n_levels - abs(moves.shifts[move]))):
                        difference = _difference(values, state, first + i, successor, target + i)
                        step = probability * moves.is_usual[move, first + i] * difference
                        change[action, state, first + i] += step
                        size[action, state, first + i] += abs(step)

                    for odd in range(moves.odd_bounds[move], moves.odd_bounds[move + 1]):
                        level = np.uint64(moves.odd_levels[odd])
                        to = np.uint64(moves.odd_targets[odd])
                        step = probability * _difference(values, state, level, successor, to)
                        change[action, state, level] += step
                        size[action, state, level] += abs(step)


@kernel
def edges(
    first: int,
    row_arrays: Arrays,
    next_levels: Indices,
    refills: Floats,
    policy: Floats,
    bounds: Indices,
    targets: Indices,
    last_origins: Indices,
) -> int:
    """The graph of a policy's chain, with no edge twice. Return how many system states are done."""
    rows = SystemRows(*row_arrays)
    n_actions, n_states, n_levels = policy.shape
    count = np.uint64(bounds[first * n_levels])
    for state in range(first, n_states):
        if count > bounds[first * n_levels] + STEPS_PER_CALL:
            return state
        pattern = rows.patterns[state]
        for level in range(n_levels):
            origin = state * n_levels + level
            for action in range(n_actions):
                if policy[action, state, level] == 0:
                    continue
                row = n_actions * state + action
                for outcome in range(refills.shape[1]):
                    if refills[pattern, outcome] == 0:
                        continue
                    next_level = next_levels[pattern, action, outcome, level]
                    for entry in range(
                        np.uint64(rows.bounds[row]), np.uint64(rows.bounds[row + 1])
                    ):
                        target = np.uint64(rows.targets[entry] * n_levels + next_level)
                        if last_origins[target] != origin:
                            last_origins[target] = origin
                            targets[count] = target
                            count += np.uint64(1)
            bounds[origin + 1] = count
    return int(n_states)


@kernel
def _difference(
    values: Floats, state: int, level: Index, next_state: int, next_level: Index
) -> float:
    """h(s') − h(s), from double-double values."""
    leading = values[0, next_state, next_level] - values[0, state, level]
    trailing = values[1, next_state, next_level] - values[1, state, level]
    return float(leading + trailing)


@kernel
def _add(out: Floats, weight: float, source: Floats, overwrite: bool) -> None:
    if overwrite:
        for i in range(out.size):
            out[i] = weight * source[i]
    else:
        for i in range(out.size):
            out[i] += weight * source[i]


@kernel
def _add_product(out: Floats, source: Floats, factors: Floats, overwrite: bool) -> None:
    for i in range(out.size):
        before = 0.0 if overwrite else out[i]
        out[i] = before + source[i] * factors[i]


@kernel
def _scale(out: Floats, factors: Floats) -> None:
    for i in range(out.size):
        out[i] *= factors[i]


@kernel
def _choose(
    out: Floats,
    costs: Floats,
    discount: float,
    idling: Floats,
    acting: Floats,
    policy: Actions,
    action: int,
) -> None:
    """Action 1 shares every level with idling. Each later one takes those where it is chosen."""
    number = np.uint8(action)
    if action == 1:
        for i in range(out.size):
            if_idle = idling[i]
            if_acting = acting[i]
            out[i] = costs[i] + discount * (if_acting if policy[i] == number else if_idle)
    else:
        for i in range(out.size):
            old = out[i]
            new = costs[i] + discount * acting[i]
            out[i] = new if policy[i] == number else old
