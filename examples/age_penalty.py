"""A penalty that grows as a power of the age: the steeper it is, the more the sender saves up."""

import gymnasium as gym

from token_agents import solve
from token_envs import Budget, System, register


def penalised(power=2.0, alpha=0.1, p_s=0.8, delta_max=60):
    def transition(state, update):
        delivered = p_s * update
        return [(1, delivered), (min(state.age + 1, delta_max), 1 - delivered)]

    return System(
        fields={"age": range(1, delta_max + 1)},
        transition=transition,
        cost=lambda state, update: state.age**power,
        start=1,
        budgets=[Budget(alpha)],
    )


register("PenalisedAoI-v0", penalised)

if __name__ == "__main__":
    for power in (0.5, 1, 2):
        best = solve(gym.make("PenalisedAoI-v0", power=power))
        print(f"age ** {power} costs {best.cost:.3f}. {best.policy.thresholds}\n")
