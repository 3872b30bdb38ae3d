"""Small fleets, and their joint problem written out one state at a time."""

import itertools

import gymnasium as gym
import numpy as np
from oracles import trap_system
from references import AOI, AOII, FLEET, TWO_RATE, VAOI
from scipy.optimize import linprog
from support import successors

import token_envs

TRAP, POWERED = "TrapSensor-v0", "PoweredAge-v0"
TINY = [
    {"id": AOI, "p_s": 0.7, "alpha": 0.6, "b_max": 1, "delta_max": 3},
    {"id": AOII, "p_r": 0.6, "alpha": 0.5, "b_max": 1, "delta_max": 2, "weight": 2},
]
VARIED = [
    {"id": TWO_RATE, "b_max": (1, 2), "delta_max": 4, "count": 2},
    {"id": VAOI, "alpha": 0.4, "refill": "steady", "weight": 3},
    {"id": AOI, "alpha": 1, "b_max": None, "delta_max": 5},
]


def powered_age(p_s=1.0, power=1, top=30):
    return token_envs.System(
        fields={"age": range(1, top + 1)},
        transition=lambda state, send: [(1, send * p_s), (min(state.age + 1, top), 1 - send * p_s)],
        cost=lambda state, send: state.age**power,
        start=1,
        budgets=[],
    )


def trap_sensor(number=0):
    return trap_system(number)


token_envs.register(POWERED, powered_age)
token_envs.register(TRAP, trap_sensor)


def fleet(sensors=TINY, channels=1, **options):
    return gym.make(FLEET, sensors=sensors, channels=channels, **options)


def random_fleet(seed, most=150):
    """Two or three sensors, which may be periodic or have traps."""
    draw = np.random.default_rng(seed)
    while True:
        sensors = [
            {"id": TRAP, "number": int(draw.integers(999)), "b_max": 1, "weight": w}
            if draw.random() < 0.6
            else {"id": AOI, "alpha": draw.uniform(0.2, 1), "b_max": 1, "delta_max": 3, "weight": w}
            for w in draw.choice([0.5, 1, 3], draw.integers(2, 4)).tolist()
        ]
        env = fleet(sensors, int(draw.integers(1, len(sensors))))
        if 10**env.unwrapped.layout.log_size <= most:
            return env


def sensor_tables(model):
    """Matrices and costs by action, and the start. A masked update is written as idling."""
    seen = [tuple(o) for o in model.layout.observations().tolist()]
    moves, costs = np.zeros((2, len(seen), len(seen))), np.zeros((2, len(seen)))
    for action, (i, observation) in itertools.product(range(2), enumerate(seen)):
        outcomes, costs[action, i] = successors(model, observation, action)
        moves[action, i, [seen.index(to) for to in outcomes]] = list(outcomes.values())
    return moves, costs, np.pad(model.system.start, (0, len(seen) - model.system.size))


def joint_tables(env):
    """The sets of senders, their matrices and costs, the start, and each state's observation."""
    model, layout = env.unwrapped.model, env.unwrapped.layout
    kinds, count = [model.kinds[kind] for kind in layout.sensors], layout.sensors.size
    sets = [s for s in itertools.product((0, 1), repeat=count) if sum(s) <= layout.channels]
    moves, costs, start = [np.ones((1, 1))] * len(sets), [np.zeros(1)] * len(sets), np.ones(1)
    for i, (kind, weight) in enumerate(zip(kinds, layout.weights[layout.sensors], strict=True)):
        own_moves, own_costs, own_start = sensor_tables(kind)
        for k, sends in enumerate(sets):
            moves[k] = np.kron(moves[k], own_moves[sends[i]])
            costs[k] = np.add.outer(costs[k], weight * own_costs[sends[i]] / count).ravel()
        start = np.kron(start, own_start)
    seen = itertools.product(*(kind.layout.observations() for kind in kinds))
    return sets, np.array(moves), np.array(costs), start, np.array([np.hstack(o) for o in seen])


def least_cost(moves, costs, start, spends=None, supply=None):
    """The multichain linear program, over independent chains laid side by side."""
    leaving = np.hstack([np.eye(start.size)] * len(moves))
    balance = leaving - np.vstack(moves).T
    limit = {} if spends is None else {"A_ub": [np.pad(spends, (0, spends.size))], "b_ub": [supply]}
    result = linprog(
        np.pad(costs.ravel(), (0, costs.size)),
        A_eq=np.block([[balance, 0 * balance], [leaving, balance]]),
        b_eq=np.pad(start, (start.size, 0)),
        options={f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")},
        **limit,
    )
    assert result.success, result.message
    return result.fun


def schedule_cost(env, schedule):
    """A deterministic schedule's cost, from a high power of its lazy matrix."""
    sets, moves, costs, start, seen = joint_tables(env)
    numbers = np.arange(1, len(sets[0]) + 1)
    taken = [sets.index(tuple(np.isin(numbers, schedule(o)))) for o in seen]
    chain = (moves[taken, range(start.size)] + np.eye(start.size)) / 2
    for _ in range(50):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return start @ chain @ costs[taken, range(start.size)]
