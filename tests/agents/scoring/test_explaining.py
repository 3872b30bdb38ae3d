import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import rounded

from token_agents import Policy, SolverError, baseline, compare, evaluate, explain, solve
from token_agents.cli import main
from token_agents.planning.solver import optimal_values
from token_envs import Budget, System
from token_envs.env import TokenEnv
from token_envs.model import build

AOII = "TokenAoII-v0"
TWO_RATE = "TokenTwoRateAoI-v0"
IDS = [AOII, "TokenAoI-v0", "TokenVAoI-v0", TWO_RATE, "TokenHARQ-v0", "TokenPower-v0"]

pytestmark = pytest.mark.filterwarnings("ignore:this score is decided")


def random_policy(env, seed, sharp=False):
    layout = env.unwrapped.model.layout
    table = np.random.default_rng(seed).dirichlet(np.ones(len(layout.actions)), layout.shape)
    return Policy(layout, table.argmax(axis=-1) if sharp else table)


def assert_adds_up(env, agent):
    why = explain(env, agent)
    score = evaluate(env, agent)
    tolerance = 1e-9 * max(abs(score.cost), 1)
    assert abs(sum(why.totals.values()) - (score.cost - score.optimum)) <= tolerance
    assert why.losses.sum() + why.totals["budget"] == pytest.approx(sum(why.totals.values()))
    assert (why.losses >= 0).all()
    assert why.score.cost == pytest.approx(score.cost, rel=1e-9)
    assert why.score.gap == pytest.approx(score.gap, abs=1e-8)
    return why


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(IDS),
    st.sampled_from([3, 4, None]),
    st.sampled_from(["random", "steady"]),
    st.integers(0, 1000),
    st.booleans(),
)
def test_the_losses_of_any_policy_sum_to_its_gap(env_id, b_max, refill, seed, sharp):
    env = gym.make(env_id, b_max=b_max, refill=refill, delta_max=6 + seed % 7)
    why = assert_adds_up(env, random_policy(env, seed, sharp))
    assert b_max is None or why.totals["budget"] == 0
    assert str(why)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, None]), st.sampled_from([1e-6, 1, 1e6]))
def test_so_they_do_on_a_users_system(seed, b_max, unit):
    rng = np.random.default_rng(seed)
    system = System(
        fields={"x": range(3), "y": range(2)},
        actions=3,
        transition=list(rng.dirichlet(np.full(6, 0.3), (3, 6))),
        cost=unit * rng.normal(size=(6, 3)),
        start=(0, 0),
        budgets=[Budget(0.3), Budget(0.2, applies=lambda state: state.y == 1)],
    )
    env = TokenEnv(build(system, b_max=b_max))
    why = explain(env, random_policy(env, seed))
    difference = why.score.cost - evaluate(env, why.score.policy).optimum
    assert sum(why.totals.values()) == pytest.approx(difference, abs=1e-8 * unit)


@pytest.mark.parametrize("name", ["never", "greedy", "random", "uniform"])
def test_a_large_model_adds_up_too(name):
    env = gym.make(TWO_RATE, b_max=12 if name != "uniform" else 2)
    assert assert_adds_up(env, baseline(name, env)).baseline == name


def test_the_sum_is_checked(monkeypatch):
    env = gym.make(AOII)
    optimal_values(env.unwrapped.model).advantages[1, 0, 1] *= 1 + 1e-6
    with pytest.raises(SolverError, match="the losses sum to"):
        explain(env, baseline("greedy", env))


def test_losses_are_occupancy_times_the_solutions_advantages():
    env = gym.make("TokenHARQ-v0")
    best = solve(env)
    why = explain(env, random_policy(env, 0))
    advantage = np.nan_to_num(best.action_values - best.values[..., None], posinf=0)
    assert why.losses == pytest.approx(why.score.occupancy * advantage, abs=1e-8)

    best_action = best.action_values.argmin(axis=-1)
    assert why.totals["waiting"] == pytest.approx(why.losses[..., 0].sum())
    assert why.totals["sending"] == pytest.approx(why.losses[best_action == 0].sum())
    wrong = why.losses[best_action == 1, 2].sum() + why.losses[best_action == 2, 1].sum()
    assert why.totals["wrong_update"] == pytest.approx(wrong)
    assert min(why.totals["waiting"], why.totals["sending"], wrong) > 0


def test_greedy_on_aoii():
    env = gym.make(AOII)
    why = explain(env, lambda _: 1)
    mistakes = why.mistakes(4)
    assert round(sum(mistake.share for mistake in mistakes), 2) == 0.74
    assert mistakes[0].state == {"tokens": 1, "age": 0}
    assert (mistakes[0].action, mistakes[0].best) == ("update", "idle")
    assert mistakes[0].time == why.score.occupancy[1, 0, 1]
    assert sum(mistake.share for mistake in why.mistakes(10**6)) == pytest.approx(1)
    assert (why.cause, why.baseline, why.critic) == ("sends too soon", "greedy", None)
    assert why.masked_attempts == pytest.approx(0.9)
    assert "acts as the greedy baseline" in str(why)
    assert "tokens=1, age=0" in str(mistakes)
    with pytest.raises(ValueError, match="n must be"):
        why.mistakes(-1)


@pytest.mark.parametrize("b_max", [5, None])
def test_the_optimum_has_nothing_to_explain(b_max):
    env = gym.make(TWO_RATE, b_max=b_max)
    why = explain(env, solve(env))
    assert (why.cause, why.trap, why.baseline, why.mistakes()) == (None, None, None, [])
    assert str(why).startswith("The agent is optimal")
    assert why.plot().axes


def test_a_baseline_is_matched_only_where_the_agent_goes():
    env = gym.make(AOII)
    assert explain(env, lambda observation: observation[0] <= 1).baseline == "greedy"
    assert explain(env, lambda observation: observation[1] != 29).baseline is None
    # It ends up silent, but is not so on the way.
    assert explain(env, lambda observation: tuple(observation) == (1, 3)).baseline is None


@pytest.mark.parametrize(
    ("env_id", "b_max", "gap"),
    [(AOII, 5, 1.36), (TWO_RATE, 5, 3.72), (AOII, 20, 10.32), (TWO_RATE, 20, 9.28)],
)
def test_what_a_discount_loses(env_id, b_max, gap):
    env = gym.make(env_id, b_max=b_max)
    why = explain(env, baseline("greedy", env), discount=0.99)
    assert round(100 * why.discount_gap, 2) == gap
    assert why.score.cost == pytest.approx(evaluate(env, baseline("greedy", env)).cost)


def test_with_no_discount_there_is_no_discount_gap():
    env = gym.make(AOII)
    assert explain(env, lambda _: 1).discount_gap is None
    assert explain(env, lambda _: 1, discount=1).discount_gap == 0
    with pytest.raises(ValueError, match="discount"):
        explain(env, lambda _: 1, discount=1.5)


def test_lost_tokens_are_those_that_overflow():
    env = gym.make(AOII)
    why = explain(env, lambda observation: observation[1] >= 15)
    assert why.tokens_lost == pytest.approx((why.score.occupancy[5, :, 0].sum(),))
    assert why.optimal_tokens_lost == pytest.approx((1 - solve(env).rates[0] / 0.1,))
    assert explain(env, lambda _: 0).tokens_lost == rounded((1.0,))


def test_masked_attempts_are_counted_as_they_reach_the_environment():
    env = gym.make(AOII)
    why = explain(env, lambda observation: 0.5 * (observation[1] >= 4))
    expected = 0.5 * why.score.occupancy[0, 4:].sum()
    assert why.masked_attempts == pytest.approx(expected)

    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    through = explain(flipped, lambda observation: 1 - 0.5 * (observation[1] >= 4))
    assert through.masked_attempts == pytest.approx(expected)
    batch = explain(gym.make_vec(AOII, 3), lambda rows: 0.5 * (rows[:, 1] >= 4))
    assert batch.masked_attempts == pytest.approx(expected)

    assert explain(env, solve(env)).masked_attempts == rounded(0)
    assert explain(env, lambda observation: {1: 1}[min(observation[0], 1)]).masked_attempts is None


def test_an_update_that_is_too_dear_is_a_masked_attempt():
    why = explain(gym.make("TokenPower-v0"), lambda _: 2)
    assert why.masked_attempts == pytest.approx(why.score.occupancy[:3].sum())


def test_overspending_gets_a_finite_graded_account():
    env = gym.make(AOII, b_max=None)
    (multiplier,) = solve(env).multipliers
    losses = []
    for threshold in (0, 4, 8):
        why = assert_adds_up(env, lambda observation, age=threshold: observation[0] >= age)
        assert (why.score.gap, why.cause) == (np.inf, "overspends")
        assert why.totals["budget"] == pytest.approx(-multiplier * (why.score.rates[0] - 0.1))
        assert "Charged for that, its gap is" in str(why)
        losses.append(why.losses.sum())
    assert losses[0] > losses[1] > losses[2] > 0

    silent = explain(env, lambda _: 0, discount=0.9)
    assert silent.totals["budget"] == pytest.approx(0.1 * multiplier)
    assert "Leaving budget unspent" in str(silent)


def test_a_fleet_and_a_system_without_relative_values_are_refused():
    fleet = gym.make("TokenFleet-v0", n_sensors=2)
    with pytest.raises(ValueError, match="explain is for one sensor"):
        explain(fleet, baseline("never", fleet))
    system = System(
        fields={"broken": range(2)},
        transition=lambda state, update: {max(state.broken, update): 1.0},
        cost=lambda state, update: 1 + state.broken,
        start=0,
        budgets=[],
    )
    with pytest.raises(SolverError, match="relative values"):
        explain(TokenEnv(build(system)), lambda _: 1)


@pytest.mark.parametrize("env_id", [AOII, TWO_RATE, "TokenHARQ-v0"])
def test_the_picture(env_id, tmp_path):
    env = gym.make(env_id)
    figure = explain(env, baseline("greedy", env)).plot(tmp_path / "why.png")
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")
    assert len({axes.images[0].get_array().tobytes() for axes in figure.axes if axes.images}) >= 4


def test_a_users_text_stays_text_in_a_notebook():
    system = System(
        fields={"s": range(2)},
        actions=["<b>wait", r"$\oops$"],
        transition=lambda state, update: {1 - update: 1.0},
        cost=lambda state, update: 1 + state.s,
        start=0,
        budgets=[],
    )
    why = explain(TokenEnv(build(system)), lambda _: 0)
    assert "&lt;b&gt;wait" in why._repr_html_()
    assert "<b>" not in why._repr_html_()
    assert why.plot()._repr_png_().startswith(b"\x89PNG")


def test_compare_names_each_learners_largest_cause():
    env = gym.make(AOII)
    comparison = compare(env, ["q_learning"], steps=2000)
    row = comparison.rows[1]
    assert row.cause == explain(env, row.policy).cause
    assert "largest cause" in str(comparison)
    assert row.cause in str(comparison)


AGENTS = """
import gymnasium as gym

def late(observation):
    return observation[1] >= 20

def flipping(env, checkpoints, seed):
    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    yield (lambda observation: observation[1] < 20), flipped

def secretly_flipping(env, checkpoints, seed):
    gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    yield lambda observation: observation[1] < 20
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "agents_to_explain.py").write_text(AGENTS)
    evaluate(gym.make(AOII), lambda observation: observation[1] >= 20).policy.save("late.json")

    def run(*arguments):
        code = main(["explain", *arguments])
        printed = capsys.readouterr()
        return code, printed.out if code == 0 else printed.err

    return run


@pytest.mark.parametrize(
    "agent", ["late.json", "agents_to_explain:late", "agents_to_explain:flipping"]
)
def test_the_command_takes_files_and_functions(command, agent):
    code, output = command(AOII, "--agent", agent, "--json", "--discount", "0.99")
    expected = explain(gym.make(AOII), lambda observation: observation[1] >= 20, discount=0.99)
    data = json.loads(output)
    assert code == 0
    assert data["totals"] == pytest.approx(expected.totals)
    assert data["discount_gap"] == pytest.approx(expected.discount_gap)
    assert data["mistakes"][0]["state"] == expected.mistakes(1)[0].state
    assert data["cause"] == "waits too long"


def test_the_command_takes_baselines_and_learners(command, tmp_path):
    _, output = command(AOII, "--agent", "greedy", "--plot", "why.svg")
    assert "26.25% above" in output
    assert (tmp_path / "why.svg").exists()
    _, output = command(AOII, "--agent", "q_learning", "--steps", "1e3", "--json")
    assert json.loads(output)["gap"] > 0
    _, output = command(AOII, "--agent", "greedy", "--set", "b_max=none", "--json")
    assert json.loads(output)["cause"] == "overspends"


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ([AOII, "--agent", "gready"], "--agent must be"),
        ([AOII, "--agent", "missing.json"], "--agent must be"),
        ([AOII, "--agent", "agents_to_explain:nothing"], "nothing"),
        ([AOII, "--agent", "agents_to_explain:secretly_flipping"], "without saying so"),
        ([AOII, "--agent", "greedy", "--steps", "10"], "--steps is for a learner"),
        (["TokenAoI-v0", "--agent", "late.json"], "state space"),
        (["TokenFleet-v0", "--agent", "ppo"], "one sensor"),
    ],
)
def test_the_command_refuses(command, arguments, reason):
    code, error = command(*arguments)
    assert code == 2
    assert reason in error
