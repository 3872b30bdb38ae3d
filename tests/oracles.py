"""Random systems with traps, and solvers to test against that share no code with the planners."""

from decimal import Decimal, localcontext

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from token_agents import to_matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv


def trap_system(seed, unit=1.0, offset=0.0, rare=None):
    """Deterministic or sparse. With `rare`, second successors have that probability."""
    draw = np.random.default_rng(seed)
    size, budgets, branching = (
        int(draw.integers(2, 9)),
        draw.integers(3),
        draw.choice([0, 0.3, 0.7]),
    )
    rows = np.eye(size)[draw.integers(size, size=(2, size))]
    weights = (draw.random((2, size, 1)) < branching) * (
        rare or draw.uniform(0.1, 0.9, (2, size, 1))
    )
    rows = (1 - weights) * rows + weights * np.eye(size)[draw.integers(size, size=(2, size))]
    traps = draw.random(size) < 0.15
    rows[:, traps] = np.eye(size)[traps]
    return System(
        fields={"x": range(size)},
        transition=rows,
        cost=offset + unit * draw.integers(10, size=(size, 2)),
        start=0 if draw.random() < 0.7 else {0: 0.5, 1: 0.5},
        budgets=[
            Budget(draw.choice([0.1, 0.25, 0.5, 0.9, 1]), draw.random(size) < 0.8)
            for _ in range(budgets)
        ],
        can_update=draw.random(size) < 0.9,
    )


def trap_env(seed, **options):
    refill = ["random", "random", "steady"][seed % 3]
    return TokenEnv(trap_system(seed, **options), b_max=1 + seed % 2, refill=refill)


def wide_env(seed, b_max=3):
    """Two to four actions. With no buckets the spends are real, and may be past meeting."""
    draw = np.random.default_rng(seed)
    size, count = int(draw.integers(2, 7)), int(draw.integers(2, 5))
    rows = draw.random((count, size, size)) * (draw.random((count, size, size)) < 0.25)
    rows += 0.2 * np.eye(size)[draw.integers(size, size=(count, size))]
    if seed % 2:  # state 0 is always within reach
        rows[:, :, 0] += 0.1
    budgets = []
    for _ in range(draw.integers(1, 3)):
        shape = [(count,), (size, count)][draw.integers(2)]
        spends = draw.integers(4, size=shape) * (np.arange(count) > 0)
        spends = draw.uniform(-0.5, 2.5, shape) if b_max is None else spends
        rate = draw.choice([0.25, 0.5, 1, 1.5, 2])
        budgets.append(Budget(rate, draw.random(size) < 0.8, spends=spends))
    system = System(
        fields={"age": range(size)},
        actions=count,
        allowed=(draw.random((size, count)) < 0.8) | (np.arange(count) == 0),
        transition=rows / rows.sum(axis=2, keepdims=True),
        cost=draw.uniform(0, 10, (size, count)),
        start=0,
        budgets=budgets,
    )
    return TokenEnv(system, b_max=b_max, refill=["random", "random", "steady"][seed % 3])


def discounted_values(env, discount):
    """Plain value iteration: the total cost by state and action."""
    data = to_matrices(env)
    values = np.zeros(data.start.size)
    for _ in range(int(30 / (1 - discount))):
        worth = data.costs + discount * np.column_stack([p @ values for p in data.transitions])
        values = worth.min(axis=1)
    return np.where(data.masks, worth, np.inf)


def multichain_optimum(env, connected=False):
    """The linear program of Hordijk and Kallenberg (1979): x is time spent, y the way there."""
    model, data = env.unwrapped.model, to_matrices(env)
    size, count = data.masks.shape
    leaving = sparse.hstack([sparse.eye_array(size)] * count)
    balance = leaving - sparse.vstack(data.transitions).T
    budgets = {}
    if model.constrained:
        excess = data.excess.transpose(0, 2, 1).reshape(len(data.excess), -1)
        budgets = {"A_ub": np.hstack([excess, 0 * excess]), "b_ub": np.zeros(len(excess))}
    program = {
        "c": np.concatenate([data.costs.T.ravel(), np.zeros(count * size)]),
        "A_eq": sparse.block_array([[balance, None], [leaving, balance]]),
        "b_eq": np.concatenate([np.zeros(size), data.start]),
        **budgets,
    }
    if connected:  # any x can be reached, and y would only cost digits
        program["A_eq"] = sparse.vstack([balance, np.ones(count * size)])
        program |= {"c": data.costs.T.ravel(), "b_eq": np.eye(1, size + 1, size)[0]}
        program |= {"A_ub": excess} if budgets else {}
    options = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
    for method in ("highs-ds", "highs-ipm"):
        if (result := linprog(**program, method=method, options=options)).success:
            return result.fun
    assert result.status == 2, result.message
    return np.inf  # no policy is feasible


def decimal_optimum(env):
    """Policy iteration with a discount of 1 − 1e-100, in 300 digits. For a few dozen states."""
    data, exact = to_matrices(env), np.frompyfunc(Decimal, 1, 1)
    with localcontext(prec=300):
        moves = exact(np.array([matrix.toarray() for matrix in data.transitions]))
        leak, costs, states = Decimal("1e-100"), exact(data.costs.T), np.arange(data.start.size)
        moves, policy = (1 - leak) * moves / moves.sum(axis=2, keepdims=True), 0 * states
        while True:
            table = np.column_stack(
                [np.eye(states.size, dtype=int) - moves[policy, states], costs[policy, states]]
            )
            for i in states:
                table[i] /= table[i, i]
                others = np.flatnonzero((table[:, i] != 0) & (states != i))
                table[others] -= np.outer(table[others, i], table[i])
            worth = costs + moves @ table[:, -1]
            better = worth[1 - policy, states] < worth[policy, states] - leak
            if not better.any():
                return float(leak * exact(data.start) @ table[:, -1])
            policy ^= better
