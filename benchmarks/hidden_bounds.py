"""The width of the bounds where a field is hidden, against time; and beside Storm's.

    python benchmarks/hidden_bounds.py

It needs `make .venv/.peers`, and takes twenty minutes. Each solve has a process of its own.

Storm takes no average cost and no budget here. So it is given the discounted form of each system
with buckets: in each slot the run ends with probability 1 − discount. Its lower bound comes from
ever finer grids of beliefs, and its upper bound from ever more beliefs. Each of those has the whole
time to itself.
"""

import json
import math
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from classics import tiger

from token_agents import solve, to_matrices
from token_envs.model import in_full_view

SECONDS = 60
MARKS = (1, 3, 10, 30, SECONDS)
DISCOUNT = 0.95
MOST_BYTES = 4e9
STORMS_ROUNDING = 1e-5  # relative. Its linear solvers stop at 1e-6
LOSSY = "token_envs:TokenLossyAck-v0"
# Each system, and the width to reach as a share of its cost.
SYSTEMS = {
    "Tiger": (tiger, 1e-6),
    "Gilbert-Elliott": (lambda: gym.make("token_envs:TokenGilbertElliott-v0"), 1e-4),
    "Power, good hidden": (lambda: gym.make("token_envs:TokenPower-v0", hidden=["good"]), 2e-3),
    "p_ack 0": (lambda: gym.make(LOSSY, p_ack=0), 2e-3),
    "p_ack 0.5": (lambda: gym.make(LOSSY), 2e-3),
    "p_ack 0, no buckets": (lambda: gym.make(LOSSY, p_ack=0, b_max=None), 2e-3),
    "p_ack 0.5, no buckets": (lambda: gym.make(LOSSY, b_max=None), 2e-3),
    "AoII, age hidden": (lambda: gym.make("token_envs:TokenAoII-v0", hidden=["age"]), 2e-2),
}


def ours(name, discount):
    """Print the history of one solve, its nodes and its peak memory."""
    warnings.simplefilter("ignore")
    solve(gym.make(LOSSY), max_beliefs=1500)  # so that no kernel is compiled against the clock
    make, _ = SYSTEMS[name]
    best = solve(make(), discount=float(discount), tolerance=1e-9, time_limit=SECONDS)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([best.history, best.lower_bound, best.cost, best.policy.n_nodes, peak]))


def write_pomdp(model, path):
    """In Storm's DRN format. Its costs may not be negative, so this returns what was taken off."""
    seen = to_matrices(in_full_view(model))
    size, n_observations = len(seen.costs), model.layout.size
    least = min(seen.costs.min(), 0.0)
    lines = ["@type: POMDP", "@parameters", "", "@reward_models", "cost", "@nr_states"]
    lines += [str(size + 2), "@nr_choices", str(seen.masks.sum() + 2), "@model"]
    for state, observation in enumerate(model.view.indices):
        lines.append(f"state {state} {{{observation}}} [0]")
        for action in np.flatnonzero(seen.masks[state]):
            row = seen.transitions[action][[state]]
            lines.append(f"\taction a{action} [{seen.costs[state, action] - least:.17g}]")
            lines += [
                f"\t\t{to} : {DISCOUNT * p:.17g}"
                for to, p in zip(row.indices, row.data, strict=True)
            ]
            lines.append(f"\t\t{size} : {1 - DISCOUNT:.17g}")
    lines += [f"state {size} {{{n_observations}}} [0] end", "\taction a0 [0]", f"\t\t{size} : 1"]
    lines += [f"state {size + 1} {{{n_observations + 1}}} [0] init", "\taction a0 [0]"]
    lines += [f"\t\t{to} : {seen.start[to]:.17g}" for to in np.flatnonzero(seen.start)]
    Path(path).write_text("\n".join([*lines, ""]), "ascii")
    return least


def storms(path, side):
    """Print Storm's bounds on one side, with ever more effort, until the process is ended."""
    import stormpy
    from stormpy import pomdp

    resource.setrlimit(resource.RLIMIT_AS, (int(2 * MOST_BYTES),) * 2)
    options = stormpy.io.DirectEncodingParserOptions()
    options.build_choice_labeling = True
    model = pomdp.make_canonic(stormpy.build_model_from_drn(path, options=options))
    (question,) = stormpy.parse_properties('Rmin=? [F "end"]')
    for step in range(40):
        if side == "lower":
            result = pomdp.verify_with_belief_discretization(model, question, math.ceil(1.3**step))
        else:
            size = int(1000 * 1.5**step)
            result = pomdp.verify_with_belief_unfolding(model, question, max_exploration_size=size)
        print("bound", result.value, flush=True)


def in_a_process(*arguments, seconds=None):
    """What it has printed by the time that it ends or is ended."""
    command = [sys.executable, __file__, *map(str, arguments)]
    try:
        return subprocess.run(command, stdout=subprocess.PIPE, timeout=seconds).stdout.decode()
    except subprocess.TimeoutExpired as stopped:
        return (stopped.stdout or b"").decode()


def storms_interval(model):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.drn")
        least = write_pomdp(model, path)
        ends = []
        for side, tightest in (("lower", max), ("upper", min)):
            lines = in_a_process("storms", path, side, seconds=SECONDS).splitlines()
            bounds = [float(line.split()[1]) for line in lines if line.startswith("bound")]
            ends.append((1 - DISCOUNT) * tightest(bounds) + least)
    return ends


def width(lower, upper):
    return (upper - lower) / abs(lower) if lower else math.inf


def against_time(names):
    """Print a table, and yield each system that misses its aim."""
    print("| System | Lower | Upper | Nodes |", *(f"{mark} s |" for mark in MARKS), "Aim | GB |")
    for name in names:
        _, aim = SYSTEMS[name]
        history, lower, upper, nodes, peak = json.loads(in_a_process("ours", name, 1))
        widths = [min(width(a, b) for t, _, a, b in history if t <= mark) for mark in MARKS]
        cells = [f"{100 * each:.2g}%" for each in (*widths, aim)]
        print(f"| {name} | {lower:.6f} | {upper:.6f} | {nodes} |", end=" ")
        print(" | ".join(cells), f"| {peak / 1e9:.1f} |", flush=True)
        if width(lower, upper) > aim or peak > MOST_BYTES:
            yield name


def against_storm(names):
    """Likewise."""
    print(f"\n| Discounted by {DISCOUNT} | Ours | Width | Storm's | Width |")
    for name in names:
        make, aim = SYSTEMS[name]
        model = make().unwrapped.model
        if model.constrained:
            continue
        _, lower, upper, _, _ = json.loads(in_a_process("ours", name, DISCOUNT))
        low, high = storms_interval(model)
        cells = [
            f"{a:.7f} to {b:.7f} | {100 * width(a, b):.2g}%"
            for a, b in ((lower, upper), (low, high))
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        overlaps = max(lower, low) <= min(upper, high) + STORMS_ROUNDING * abs(upper)
        is_narrower = upper - lower < abs(high - low) and width(lower, upper) <= aim
        if not (overlaps and is_narrower):
            yield f"{name}, discounted"


def main():
    misses = [*against_time(SYSTEMS), *against_storm(SYSTEMS)]
    print(f"Missed: {'; '.join(misses)}." if misses else "Every aim is met.")
    return bool(misses)


if __name__ == "__main__":
    role, *arguments = sys.argv[1:] or ["main"]
    sys.exit({"main": main, "ours": ours, "storms": storms}[role](*arguments))
