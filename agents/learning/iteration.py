"""One round of relative value iteration, compiled, for learners that plan thousands of times."""

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel

DAMPING = 0.8  # under 1, so that a nearly periodic chain converges quickly too
TIE = 1e-12


@kernel
def improve_values(action_values: Floats, visits: Floats, values: Floats, policy: Ints) -> float:
    """Move the values h towards Th, the least of Q by pair, and return the span of Th − h.

    The greedy policy is written into `policy`. Of tied actions it takes the least visited.
    """
    n_states, n_actions = visits.shape
    least_change = np.inf
    most_change = -np.inf
    for state in range(n_states):
        q = action_values[state * n_actions : (state + 1) * n_actions]
        best = q.min()
        fewest_visits = np.inf
        for action in range(n_actions):
            if q[action] <= best + TIE and visits[state, action] < fewest_visits:
                policy[state] = action
                fewest_visits = visits[state, action]

        change = best - values[state]
        least_change = min(least_change, change)
        most_change = max(most_change, change)
        values[state] += DAMPING * change
    values -= values.min()
    return most_change - least_change
