"""Other ways to solve the same models. Each builds its own model, and none uses our code."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# The two-rate system at its defaults.
Q = 0.2
ALPHAS = (0.1, 0.5)  # without a request, and with one
DELTA_MAX = 20


def prism_program(b_max, q=Q, alpha_min=ALPHAS[0], alpha_max=ALPHAS[1]):
    """The two-rate system in the PRISM language."""
    commands = []
    for request, alpha in enumerate((alpha_min, alpha_max)):
        for action, age in enumerate((f"min(age+1,{DELTA_MAX})", "1")):
            outcomes = " + ".join(
                f"{p * p_next:.12g}:(b{request}'=min(b{request}-{action}+{token},{b_max}))"
                f"&(age'={age})&(r'={following})"
                for token, p in enumerate((1 - alpha, alpha))
                for following, p_next in enumerate((1 - q, q))
            )
            commands.append(f"[a{action}] r={request} & b{request}>={action} -> {outcomes};")
    variables = f"b0:[0..{b_max}]; b1:[0..{b_max}]; age:[1..{DELTA_MAX}]; r:[0..1];"
    rewards = 'rewards "cost" true:age; endrewards'
    return "\n".join(["mdp", "module sender", variables, *commands, "endmodule", rewards, ""])


def storm(b_max, **rates):
    """The two-rate system's optimum, by the Storm model checker."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "two_rate.prism")
        path.write_text(prism_program(b_max, **rates))
        program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties('R{"cost"}min=? [LRA]', program)
    model = stormpy.build_model(program, properties)
    return stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0])


def matrices(shape, outcomes):
    """One sparse matrix per action from (probability, next state) pairs over a grid."""
    size = int(np.prod(shape))
    result = []
    for action in (0, 1):
        pairs = list(outcomes(action))
        data = np.concatenate([np.broadcast_to(p, size) for p, _ in pairs])
        columns = np.concatenate([np.ravel_multi_index(to, shape) for _, to in pairs])
        rows = np.tile(np.arange(size), len(pairs))
        result.append(sparse.csr_array((data, (rows, columns)), (size, size)))
    return result


def two_rate(b_max):
    """The matrices and the cost. An update without a token is written as idling."""
    shape = (b_max + 1, b_max + 1, DELTA_MAX, 2)
    quiet, busy, age, request = np.indices(shape).reshape(4, -1)
    tokens = np.where(request, busy, quiet)
    alpha = np.take(ALPHAS, request)

    def outcomes(action):
        sent = action * (tokens > 0)
        older = np.where(sent, 0, np.minimum(age + 1, DELTA_MAX - 1))
        for token, p in enumerate((1 - alpha, alpha)):
            level = np.minimum(tokens - sent + token, b_max)
            levels = np.where(request, quiet, level), np.where(request, level, busy)
            for following, q in enumerate((1 - Q, Q)):
                yield p * q, (*levels, older, np.full_like(age, following))

    return matrices(shape, outcomes), age + 1.0


def aoii(b_max, delta_max, alpha=0.1, p_r=0.5, n_states=8, p_s=0.8):
    """The same for the age of incorrect information."""
    shape = (b_max + 1, delta_max + 1)
    p_t = (1 - p_r) / (n_states - 1)
    tokens, age = np.indices(shape).reshape(2, -1)

    def outcomes(action):
        sent = action * (tokens > 0)
        right = np.where(age == 0, p_r, np.where(sent, p_r * p_s + (1 - p_s) * p_t, p_t))
        for token, p in enumerate((1 - alpha, alpha)):
            level = np.minimum(tokens - sent + token, b_max)
            yield p * right, (level, 0 * age)
            yield p * (1 - right), (level, np.minimum(age + 1, delta_max))

    return matrices(shape, outcomes), age.astype(float)


def scipy_rvia(model):
    """Damped relative value iteration, until the gain bounds are 1e-6 apart."""
    (idle, update), cost = model
    values = np.zeros(cost.size)
    while True:
        change = cost + np.minimum(idle @ values, update @ values) - values
        if np.ptp(change) < 1e-6:
            return change.mean()
        values += 0.9 * (change - change[0])


def scipy_policy_iteration(model):
    """Howard's method from the greedy policy. The gain takes the place of the first value."""
    (idle, update), cost = model
    sends = np.ones(cost.size)
    for _ in range(100):
        chain = sparse.diags_array(1 - sends) @ idle + sparse.diags_array(sends) @ update
        balance = (sparse.eye_array(cost.size) - chain).tocsc()
        values = splu(sparse.hstack([np.ones((cost.size, 1)), balance[:, 1:]], "csc")).solve(cost)
        gain = values[0]
        values[0] = 0.0
        saving = idle @ values - update @ values
        improved = np.where(np.abs(saving) > 1e-7, saving > 0, sends)
        if np.array_equal(improved, sends):
            return gain
        sends = improved
    raise RuntimeError("policy iteration with LU did not converge")


def mdpsolver(model):
    both, cost = model
    return mdpsolver_gain(both, np.column_stack([cost, cost]))


def aoi_bandit(top, p_s):
    """AoI with no bucket, as dense matrices and rewards."""
    idle = np.eye(top)[np.minimum(np.arange(top) + 1, top - 1)]
    rewards = -np.arange(1.0, top + 1)
    return idle, (1 - p_s) * idle + p_s * np.eye(1, top), rewards, rewards


def whittle(*bandit):
    """Whittle indices, by the markovianbandit package."""
    import markovianbandit

    return markovianbandit.restless_bandit_from_P0P1_R0R1(*bandit).whittle_indices()


def value_iteration(shape):
    """Any MDP by the ten lines that a user would write, until the gain bounds are 1e-7 apart."""
    matrices, cost, start, discount = shape
    stacked = sparse.vstack(matrices, "csr")
    values = np.zeros(len(cost))
    while True:
        expected = (stacked @ values).reshape(len(matrices), -1)
        if discount < 1:
            expected *= discount
        change = (cost.T + expected).min(axis=0) - values
        if np.ptp(change) < 1e-7:
            at_start = sum(p * values[state] for state, p in (start or {0: 1}).items())
            return change.mean() + (1 - discount) * at_start
        values += change if discount < 1 else 0.9 * (change - change[0])


def mdpsolver_gain(matrices, cost):
    """The gain of any MDP, from the relative values that the mdpsolver package finds."""
    import mdpsolver

    rows = [matrix.copy().tolil() for matrix in matrices]
    solver = mdpsolver.model()
    solver.mdp(
        rewards=(-cost).tolist(),
        tranMatProbs=[list(row) for row in zip(*(r.data for r in rows), strict=True)],
        tranMatColumns=[list(row) for row in zip(*(r.rows for r in rows), strict=True)],
    )
    solver.solve(criterion="average", tolerance=1e-6)
    values = -np.array(solver.getValueVector())
    return np.mean((cost.T + [matrix @ values for matrix in matrices]).min(axis=0) - values)
