import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import multichain_optimum
from references import AOII, TWO_RATE
from support import make, paper_systems, python

from token_agents import solve
from token_agents.planning.dispatcher import solvers
from token_agents.planning.fast import auto, selection, warm_start
from token_agents.planning.fast.sweeps import solver as sweeps
from token_agents.planning.markov import matrices
from token_agents.planning.markov.linear_solver import DirectSolver
from token_agents.planning.markov.long_run import ChainSolver
from token_agents.planning.markov.mdp import Mdp
from token_agents.support import threads


def solve_by_sweeps(env):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(auto, "suits_sweeps", lambda _: True)
        patch.setattr(warm_start, "suits_sweeps", lambda _: True)
        patch.setattr(selection, "suits_sweeps", lambda _: True)
        patch.setattr(warm_start, "WORTH_A_WARM_START", 0)
        patch.setattr(DirectSolver, "newton_step", None)
        return solve(env)


@given(paper_systems, st.integers(0, 1000), st.sampled_from([(0, 1), (0, 1, 1, 1), (0, 0.4, 1)]))
def test_evaluation_agrees_with_lu(system, seed, chances):
    mdp = Mdp(make(system, b_max=4).unwrapped.model)
    policy = np.random.default_rng(seed).choice(chances, mdp.shape) * mdp.choices[1] * 1.0
    policy = np.stack([1 - policy, policy])
    expected = ChainSolver().long_run(mdp.chain(policy), mdp.start.ravel())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "LARGE", 0)
        patch.setattr(matrices, "BLOCK_ENTRIES", 50)
        assert solvers.long_run(mdp, policy).ravel() == pytest.approx(expected, abs=1e-7)


@given(paper_systems, st.integers(1, 6))
def test_agrees_with_rvia_and_the_linear_program(system, b_max):
    env = make(system, b_max=b_max)
    # A bucket that almost never misses a token mixes too slowly for RVIA, which then says so.
    assume(not any(0.999 < bucket.chance < 1 for bucket in env.unwrapped.model.buckets))
    cost = solve_by_sweeps(env).cost
    assert cost == pytest.approx(solve(env, "rvia").cost, abs=1e-7)
    assert cost == pytest.approx(multichain_optimum(env, connected=True), abs=1e-6)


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
    monkeypatch.delattr(Mdp, "explicit")
    assert solve(gym.make(env_id, **parameters)).cost == pytest.approx(cost, abs=2e-9)


@pytest.mark.parametrize("method", ["auto", "policy_iteration"])
def test_the_explicit_matrices_take_over_when_gmres_fails(method, monkeypatch):
    monkeypatch.setattr(sweeps, "compiled_gmres", lambda *given: (0 * given[4], np.inf))
    assert solve(gym.make(TWO_RATE, b_max=10), method).cost == pytest.approx(3.462039, abs=1e-6)


@pytest.mark.parametrize("steps_per_call", [1, 1000])
def test_the_compiled_gmres_takes_the_plain_ones_steps(steps_per_call, monkeypatch):
    compiled_gmres = sweeps.compiled_gmres
    monkeypatch.setattr(
        sweeps, "compiled_gmres", lambda *a: compiled_gmres(*a[:-1], steps_per_call)
    )
    mdp = Mdp(gym.make(TWO_RATE, b_max=10).unwrapped.model)
    solver = sweeps.Sweeps(mdp)
    arguments = mdp.choices[1].astype(np.uint8), mdp.costs_under(mdp.choices / 2), 1e-9, 1e-3
    compiled = solver.newton_step(*arguments).copy()
    solver._lumped.gth_arrays = None
    assert compiled == pytest.approx(solver.newton_step(*arguments), rel=1e-7, abs=1e-7)


def test_a_small_model_never_loads_the_compiler():
    code = """
import sys, gymnasium as gym, token_envs
from token_agents import evaluate, solve, solve_constrained, solve_relaxed
from token_agents.cli import main
main(['solve', 'TokenAoII-v0'])
assert not {'matplotlib', 'torch', 'scipy.optimize'} & set(sys.modules)
for name in ('AoII', 'AoI', 'VAoI', 'TwoRateAoI', 'HARQ', 'Power'):
    env = gym.make(f'Token{name}-v0')
    for method in ('auto', 'rvia', 'policy_iteration'):
        best = solve(env, method)
    evaluate(env, best.policy).distribution(), best.values, solve_constrained(env)
solve_relaxed(gym.make('TokenFleet-v0'))
print('numba' in sys.modules)
"""
    assert python(code).endswith("False\n")


def test_compiling_is_announced_in_a_terminal_and_done_once(tmp_path):
    code = f"""
import os, sys; os.environ['NUMBA_CACHE_DIR'] = {str(tmp_path)!r}
import numpy as np, scipy.sparse
from token_agents.planning.markov import graph_kernels
sys.stderr = sys.stdout
sys.stdout.isatty = lambda: True
graph_kernels.reachable(scipy.sparse.csr_array(np.eye(2)), np.array([True, False]))
"""
    assert python(code).count("Compiling the planner") == 1
    assert "Compiling" not in python(code)


def test_threads_do_not_change_a_bit(monkeypatch):
    def result():
        best = solve(gym.make(TWO_RATE, b_max=12))
        return best.cost, best.lower_bound, best.policy.table.tobytes()

    alone = result()
    monkeypatch.setattr(sweeps, "WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    assert result() == alone
