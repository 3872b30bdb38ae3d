import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, TWO_RATE
from support import make, paper_systems, python

from token_agents import solve
from token_agents.planning import paths
from token_agents.planning.algebra import sweeps
from token_agents.planning.algebra.direct import Direct
from token_agents.planning.algebra.mdp import Mdp
from token_agents.planning.algebra.sweeps import Sweeps
from token_agents.planning.linear_program import linear_program


def solve_by_sweeps(env):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths, "SMALL", 0)
        patch.setattr(paths, "WORTH_A_WARM_START", 0)
        patch.setattr(Direct, "correction", None)
        return solve(env, "policy_iteration")


@given(paper_systems, st.integers(1, 6))
def test_agrees_with_rvia_and_the_linear_program(system, b_max):
    env = make(system, b_max=b_max)
    cost = solve_by_sweeps(env).cost
    assert cost == pytest.approx(solve(env, "rvia").cost, abs=1e-7)
    assert cost == pytest.approx(linear_program(Mdp(env.unwrapped.model))[0], abs=1e-6)


@given(paper_systems, st.integers(0, 1000), st.sampled_from([(0, 1), (0, 1, 1, 1), (0, 0.4, 1)]))
def test_evaluation_agrees_with_lu(system, seed, chances):
    mdp = Mdp(make(system, b_max=4).unwrapped.model)
    policy = np.random.default_rng(seed).choice(chances, mdp.shape) * mdp.allowed * 1.0
    assert Sweeps(mdp).long_run(policy) == pytest.approx(Direct(mdp).long_run(policy), abs=1e-7)


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (TWO_RATE, {"alpha_min": 0.25, "alpha_max": 0.25, "b_max": 12}),  # thresholds tie
        (TWO_RATE, {"q": 0.7, "alpha_min": 1, "alpha_max": 0.8, "delta_max": 5, "b_max": 39}),
        (TWO_RATE, {"q": 1, "alpha_max": 0.06, "delta_max": 3, "b_max": 32}),
        (TWO_RATE, {"q": 0.12, "alpha_min": 0.034, "alpha_max": 0.04, "delta_max": 5, "b_max": 14}),
        (AOII, {"alpha": 0.9, "p_r": 0.25, "delta_max": 150, "b_max": 221}),  # slack
    ],
)
def test_near_ties_and_separate_classes(env_id, parameters):
    env = gym.make(env_id, **parameters)
    best = solve(env)
    assert best.cost == pytest.approx(solve(env, "rvia").cost, abs=1e-7)
    assert best.policy.thresholds.exact.all()


@pytest.mark.parametrize(
    ("env_id", "parameters", "cost"),
    [(TWO_RATE, {"b_max": 40}, 3.399782876), (AOII, {"b_max": 200, "delta_max": 300}, 5.053005392)],
)
def test_large_models_need_no_matrix(env_id, parameters, cost, monkeypatch):
    monkeypatch.delattr(Mdp, "matrix")
    assert solve(gym.make(env_id, **parameters)).cost == pytest.approx(cost, abs=2e-9)


def test_lu_takes_over_when_the_krylov_solver_fails(monkeypatch):
    monkeypatch.setattr(sweeps, "_krylov", lambda *_: None)
    assert solve(gym.make(TWO_RATE, b_max=10)).cost == pytest.approx(3.462039, abs=1e-6)


def test_a_small_solve_loads_no_compiler():
    code = (
        "import sys; from token_agents.cli import main; main(['solve', 'TokenAoII-v0']);"
        "print({'numba', 'matplotlib', 'torch', 'scipy.optimize'} & set(sys.modules))"
    )
    assert python(code).endswith("set()\n")
