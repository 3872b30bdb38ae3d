"""Requests that come in bursts, under three budgets, one of which overlaps the other two.

From this folder, the command line reaches it too:  token-envs solve bursty_requests:Bursty-v0
"""

import gymnasium as gym

from token_agents import compare
from token_envs import Budget, System, register


def bursty(begin=0.05, end=0.2, delta_max=25):
    def transition(state, update):
        age = 1 if update else min(state.age + 1, delta_max)
        request = 1 - end if state.request else begin
        return [((age, 1), request), ((age, 0), 1 - request)]

    return System(
        fields={"age": range(1, delta_max + 1), "request": range(2)},
        transition=transition,
        cost=lambda state, update: state.age * (3 if state.request else 1),
        start=(1, 0),
        budgets=[
            Budget(0.15, name="total"),
            Budget(0.4, applies=lambda state: state.request, name="request"),
            Budget(0.1, applies=lambda state: not state.request, name="quiet"),
        ],
    )


register("Bursty-v0", bursty, b_max=(6, 3, 2))

if __name__ == "__main__":
    print(compare(gym.make("Bursty-v0"), ["model_based", "q_learning"]))
