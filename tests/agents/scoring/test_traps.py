import warnings
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from support import rounded

from token_agents import Policy, baseline, evaluate, explain, solve
from token_envs import System
from token_envs.env import TokenEnv
from token_envs.model import build

IDS = ["TokenAoII-v0", "TokenAoI-v0", "TokenTwoRateAoI-v0", "TokenHARQ-v0", "TokenPower-v0"]
UNSEEN = "a long run would not meet"


def machine(idling, costs):
    """Idling follows a chain, and an update puts the system back in state 0 for a cost of 2."""
    resetting = np.zeros((len(costs), len(costs)))
    resetting[:, 0] = 1
    system = System(
        fields={"s": range(len(costs))},
        transition=[np.array(idling, float), resetting],
        cost=np.column_stack([costs, np.full(len(costs), 2.0)]),
        start=0,
        budgets=[],
    )
    return TokenEnv(build(system))


def quiet_evaluate(env, agent, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return evaluate(env, agent, **options)


def stuck_at(env, observation):
    """The optimal policy, but for one state where it idles."""
    best = solve(env).policy
    table = best.probabilities.copy()
    row = table[tuple(np.subtract(observation, best.layout.lows))]
    row[:] = 0
    row[0] = 1
    return Policy(best.layout, table)


@pytest.mark.parametrize("p", [1e-2, 1e-4, 1e-9, 1e-40])
def test_a_geometric_fall(p):
    env = machine([[1 - p, p], [0, 1]], [1, 9])
    trap = explain(env, lambda _: 0).trap
    assert trap.observations.tolist() == [[1]]
    assert (trap.probability, trap.cost_before, trap.cost) == pytest.approx((1, 1, 9))
    assert trap.slots == pytest.approx(1 / p)
    if p < 1e-5:
        with pytest.warns(RuntimeWarning, match=UNSEEN):
            evaluate(env, lambda _: 0)
    else:
        assert quiet_evaluate(env, lambda _: 0).cost == pytest.approx(9)


def test_only_the_runs_that_fall_in_are_counted():
    rows = [[0, 0.3, 0.7, 0], [0, 0.9, 0, 0.1], [0, 0, 1, 0], [0, 0, 0, 1]]
    trap = explain(machine(rows, [1, 4, 1, 9]), lambda _: 0).trap
    assert trap.observations.tolist() == [[3]]
    assert (trap.probability, trap.slots) == pytest.approx((0.3, 11))
    assert trap.cost_before == pytest.approx(41 / 11)


def test_a_fall_up_a_long_ladder_keeps_its_digits():
    """Each rung is climbed with probability 1/10, or else the run goes back to the bottom."""
    n = 30
    rows = np.zeros((n + 1, n + 1))
    rows[:n, 0] = 0.9
    rows[np.arange(n), np.arange(1, n + 1)] = 0.1
    rows[n, n] = 1
    trap = explain(machine(rows, [1] * n + [9]), lambda _: 0).trap
    assert trap.slots == pytest.approx(float(Fraction(10 * (10**n - 1), 9)), rel=1e-9)


def test_a_distant_trap_is_warned_of_and_leads_the_report():
    env = gym.make("TokenHARQ-v0")
    agent = stuck_at(env, (5, 40, 0))
    with pytest.warns(RuntimeWarning, match=f"{UNSEEN}.*tokens=5, age=40, attempts=0"):
        assert evaluate(env, agent).cost == rounded(40)
    why = explain(env, agent)
    assert why.cause == "trap"
    assert why.trap.observations.tolist() == [[5, 40, 0]]
    assert why.trap.cost_before == pytest.approx(why.score.optimum, rel=1e-6)
    assert "falls into a trap" in str(why).splitlines()[1]
    assert quiet_evaluate(env, agent, horizon=1000).gap < 0.01
    assert quiet_evaluate(env, agent, discount=0.99).cost < 5


def test_a_trap_that_is_left_even_more_rarely_counts_too():
    env = machine([[1 - 1e-12, 1e-12], [1e-15, 1 - 1e-15]], [1, 9])
    with pytest.warns(RuntimeWarning, match=UNSEEN):
        evaluate(env, lambda _: 0)
    trap = explain(env, lambda _: 0).trap
    assert (trap.slots, trap.cost_before, trap.cost) == pytest.approx((1e12, 1, 9))


def test_a_distant_trap_that_flatters_the_agent_is_warned_of():
    env = machine([[1 - 1e-12, 1e-12], [0, 1]], [9, 1])
    with pytest.warns(RuntimeWarning, match="costs 9 per slot until then, and 1"):
        assert evaluate(env, lambda _: 0).gap == 0


@pytest.mark.parametrize("b_max", [2, pytest.param(60, marks=pytest.mark.slow)])
def test_an_agent_that_falls_silent_has_a_trap_however_soon(b_max):
    env = gym.make("TokenAoI-v0", b_max=b_max)
    trap = explain(env, lambda observation: observation[0] < b_max and observation[1] >= 12).trap
    assert trap.observations.tolist() == [[b_max, 60]]
    assert trap.cost_before < trap.cost == rounded(60)


def test_a_trap_in_a_large_system_with_no_age_is_found():
    n = 4000
    origins = np.arange(n - 1).repeat(4)
    targets = np.random.default_rng(0).integers(n - 1, size=origins.size)
    moves = sparse.csr_array((np.full(origins.size, (1 - 1e-9) / 4), (origins, targets)), (n, n))
    exits = sparse.csr_array(
        (np.append(np.full(n - 1, 1e-9), 1), (np.arange(n), np.full(n, n - 1)))
    )
    costs = np.append(np.ones(n - 1), 9)
    system = System(
        fields={"s": range(n)}, transition=[moves + exits] * 2, cost=costs, start=0, budgets=[]
    )
    with pytest.warns(RuntimeWarning, match=r"after (1e\+09|1,000,000,000) slots"):
        evaluate(TokenEnv(build(system)), lambda _: 0)


@pytest.mark.parametrize("env_id", IDS)
def test_a_warm_up_is_no_trap(env_id):
    env = gym.make(env_id)

    def keeps_a_token(observation):
        return int(observation[0] >= 3)

    agents = [solve(env), keeps_a_token, *(baseline(name, env) for name in ("never", "greedy"))]
    for agent in agents:
        quiet_evaluate(env, agent)
        assert explain(env, agent).trap is None
