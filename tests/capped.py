"""Systems from the freshness literature, each with its cap as a parameter."""

import gymnasium as gym

from token_envs import Budget, System, register


def aged(cap, cost, budgets=(), p=0.3, name="age", **more):
    """An update resets the age with probability p."""
    return System(
        fields={name: range(1, cap + 1)},
        transition=lambda s, u: [(1, p * u), (min(s[0] + 1, cap), 1 - p * u)],
        cost=lambda s, u: cost(s[0], u),
        start=1,
        budgets=budgets,
        **more,
    )


def named_aoi(cap=60):
    return aged(cap, lambda age, u: age, [Budget(0.01)], p=0.8, name="aoi")


def least_energy(cap=15):
    return aged(cap, lambda age, u: u, [Budget(12, spends=lambda s, u: s.age)])


def plant(cap=40, a=1.2):
    """The error of a remote estimator. Its mean is infinite if 0.7 a² reaches 1."""
    return aged(cap, lambda age, u: (a ** (2 * age) - 1) / (a**2 - 1), [Budget(0.9)])


def outages(cap=40):
    def step(s, send):
        delivered, flip = send * (1 - s.bad), 0.002 if s.bad else 0.00002
        for bad, chance in ((s.bad, 1 - flip), (1 - s.bad, flip)):
            yield (1, bad), chance * delivered
            yield (min(s.age + 1, cap), bad), chance * (1 - delivered)

    fields = {"age": range(1, cap + 1), "bad": range(2)}
    return System(
        fields=fields, transition=step, cost=lambda s, u: s.age, start=(1, 0), budgets=[Budget(0.1)]
    )


def two_ages(first=20, second=20, cost=None):
    def step(s, action):
        older = min(s.age1 + 1, first), min(s.age2 + 1, second)
        p1, p2 = 0.9 * (action == 1), 0.1 * (action == 2)
        return [((1, older[1]), p1), ((older[0], 1), p2), (older, 1 - p1 - p2)]

    return System(
        fields={"age1": range(1, first + 1), "age2": range(1, second + 1)},
        actions=3,
        transition=step,
        cost=cost or (lambda s, action: s.age1 + s.age2),
        start=(1, 1),
        budgets=[],
    )


def walk(cap=30, alpha=1 / 9, age=None):
    """A random walk's error, which is signed."""

    def step(s, sample):
        error = 0 if sample else s.error
        return [(max(-cap, min(cap, error + move)), 0.5) for move in (-1, 1)]

    return System(
        fields={"error": range(-cap, cap + 1)},
        transition=step,
        cost=lambda s, sample: 0 if sample else s.error**2,
        start=0,
        budgets=[Budget(alpha)],
        age=age,
    )


def lock():
    """Its optimum is 0."""
    return System(
        fields={"x": range(10)},
        transition=lambda s, a: {min(s.x + 1, 9) if a == s.x % 2 else 0: 1},
        cost=lambda s, a: float(s.x < 9),
        start=0,
        budgets=[],
    )


def made(system, **parameters):
    """With no buckets, unless `b_max` is given."""
    env_id = f"Capped-{system.__name__}-v0"
    if env_id not in gym.registry:
        register(env_id, system, b_max=None)
    return gym.make(env_id, **parameters)


def kinds(result):
    caveats = result["caveats"] if isinstance(result, dict) else result.caveats
    return [caveat.kind for caveat in caveats]
