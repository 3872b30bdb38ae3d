import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import multichain_optimum
from references import AOI, AOII, TWO_RATE
from support import make, paper_systems, python

from token_agents import solve
from token_agents.planning.fast import selection, sweeps
from token_agents.planning.markov import chains
from token_agents.planning.markov.direct import DirectSolver
from token_agents.planning.markov.mdp import Mdp
from token_agents.planning.outcome import long_run


def solve_by_sweeps(env):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "SMALL", 0)
        patch.setattr(selection, "WORTH_A_WARM_START", 0)
        patch.setattr(DirectSolver, "newton_step", None)
        return solve(env, "policy_iteration")


@given(paper_systems, st.integers(1, 6))
def test_agrees_with_rvia_and_the_linear_program(system, b_max):
    env = make(system, b_max=b_max)
    cost = solve_by_sweeps(env).cost
    assert cost == pytest.approx(solve(env, "rvia").cost, abs=1e-7)
    assert cost == pytest.approx(multichain_optimum(env, connected=True), abs=1e-6)


@given(paper_systems, st.integers(0, 1000), st.sampled_from([(0, 1), (0, 1, 1, 1), (0, 0.4, 1)]))
def test_evaluation_agrees_with_lu(system, seed, chances):
    mdp = Mdp(make(system, b_max=4).unwrapped.model)
    policy = np.random.default_rng(seed).choice(chances, mdp.shape) * mdp.choices[1] * 1.0
    policy = np.stack([1 - policy, policy])
    expected = chains.long_run(mdp.chain(policy), mdp.start.ravel())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "SMALL", 0)
        assert long_run(mdp, policy).ravel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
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


def test_elimination_takes_over_when_gmres_fails(monkeypatch):
    monkeypatch.setattr(sweeps, "gmres", lambda *given: (0 * given[2], np.inf))
    assert solve(gym.make(TWO_RATE, b_max=10)).cost == pytest.approx(3.462039, abs=1e-6)


@pytest.mark.parametrize("arguments", [[AOII], [TWO_RATE, "--set", "b_max=20"]])
def test_a_first_solve_loads_no_compiler(arguments, tmp_path):
    code = (
        f"import os, sys; os.environ['NUMBA_CACHE_DIR'] = {str(tmp_path)!r};"
        f"from token_agents.cli import main; main(['solve', *{arguments}]);"
        "print({'numba', 'matplotlib', 'torch', 'scipy.optimize'} & set(sys.modules))"
    )
    assert python(code).endswith("set()\n")


def test_neither_the_compiler_nor_the_threads_change_a_bit():
    code = f"""
import gymnasium as gym, token_envs
from token_agents import solve
from token_agents.planning.fast import sweep_kernels, sweeps
from token_agents.support import threads

def results():
    envs = gym.make({TWO_RATE!r}, b_max=12), gym.make({AOI!r}, p_s=0.4, b_max=9, refill="steady")
    print([(s.cost, s.lower_bound, hash(s.policy.table.tobytes())) for s in map(solve, envs)])

sweep_kernels.deferred._patience, sweeps.WORTH_THREADS = float("inf"), 0
results()
sweep_kernels.deferred.compile()
for count in (1, 3):
    threads.cores = lambda: count
    results()
"""
    interpreted, compiled, threaded = python(code).splitlines()
    assert interpreted == compiled == threaded
