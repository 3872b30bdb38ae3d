"""What acknowledgements are worth: the least age against the share of them that arrive."""

import gymnasium as gym
from matplotlib.figure import Figure

from token_agents import solve

SHARES = [0, 0.25, 0.5, 0.75, 0.9, 1]
TOLERANCE = 0.002

solutions = []
for p_ack in SHARES:
    best = solve(gym.make("token_envs:TokenLossyAck-v0", p_ack=p_ack), tolerance=TOLERANCE)
    print(f"p_ack={p_ack}: from {best.lower_bound:.3f} to {best.cost:.3f}")
    solutions.append(best)

figure = Figure((6, 3.6), layout="constrained")
axes = figure.subplots()
costs = [best.cost for best in solutions]
axes.plot(SHARES, costs, marker="o", markersize=3, label="The controller's exact cost")
axes.plot(SHARES, [best.lower_bound for best in solutions], ls=":", label="The lower bound")
axes.axhline(solutions[0].full_view, color="0.5", ls="--", label="With the age in view")
axes.set(xlabel="Share of acknowledgements that arrive", ylabel="Least mean age, in slots")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False, loc="center left")
figure.savefig("feedback.png", dpi=130)
