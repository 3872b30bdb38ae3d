import json

import gymnasium as gym
import pytest
from references import AOII, TWO_RATE

import token_envs
from token_agents import Policy
from token_agents.support import extras


def test_solve_prints_saves_and_plots(cli, tmp_path):
    code, out, _ = cli("solve", AOII, "--save", tmp_path / "p.json", "--plot", tmp_path / "p.pdf")
    assert code == 0
    assert "5.968154" in out
    assert "16  14  12  10  4" in out
    assert Policy.load(tmp_path / "p.json")([5, 4]) == 1
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("setting", "cost"), [("b_max=none", 3.39872), ("b_max=2,2", 4.135972), ("q=1/2", 2.356606)]
)
def test_solve_as_json(cli, tmp_path, setting, cost):
    _, out, _ = cli("solve", TWO_RATE, "--set", setting, "--json", "--plot", tmp_path / "p.png")
    assert json.loads(out)["cost"] == pytest.approx(cost, abs=1e-6)


def test_size(cli):
    by_percent, by_fraction = (cli("size", TWO_RATE, "--within", w, "--json") for w in ("7%", 0.07))
    assert json.loads(by_percent[1])["b_max"] == json.loads(by_fraction[1])["b_max"] == 5


@pytest.mark.slow
def test_compare_without_ppo_runs_the_rest(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(extras.MODULES, "ppo", ("absent_module",))
    code, out, _ = cli("compare", "--steps", "2e3", "--plot", tmp_path / "c.png")
    assert code == 0
    for expected in ("q_learning", "uniform (no buckets)", "constrained bound", '".[ppo]"'):
        assert out.count(expected) == 2
    assert (tmp_path / "c.png").stat().st_size > 10_000
    assert cli("compare", AOII, "--learner", "ppo")[0] == 2


def test_compare_as_json(cli):
    _, out, _ = cli("compare", TWO_RATE, "--learner", "q_learning", "--steps", 1000, "--json")
    rows = {row["name"]: row for row in json.loads(out)["comparisons"][0]["rows"]}
    assert rows["constrained bound"]["cost"] == pytest.approx(3.39872)
    assert rows["uniform (no buckets)"]["cost"] == pytest.approx(4.144245)
    assert rows["q_learning"]["curve"][-1] == [1000, rows["q_learning"]["gap"]]


def test_compare_without_buckets(cli):
    code, out, _ = cli("compare", AOII, "--set", "b_max=none", "--learner", "model_based")
    assert code == 0
    assert "5.051196" in out
    assert "model_based" in out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "TokenAoII"], "did you mean 'TokenAoII-v0'"),
        (["solve", "CartPole-v1"], "has no table P"),
        (["solve", "absent_module:Id-v0"], "absent_module"),
        (["solve"], "ID"),
        (["sovle"], "sovle"),
        (["solve", AOII, "--set", "alpha"], "NAME=VALUE"),
        (["solve", AOII, "--set", "alpha=nan"], "alpha must be"),
        (["solve", AOII, "--set", "b_max=true"], "b_max must be"),
        (["solve", TWO_RATE, "--set", "b_max=9999"], "4,000,000,000 states"),
        (["solve", AOII, "--save", "no/such/folder.json"], "no folder"),
        (["solve", AOII, "--plot", "picture.docx"], "image type 'docx'"),
        (["size", AOII, "--within", "5"], "such as 1%"),
        (["compare", AOII, "--steps", "many"], "steps must be"),
        (["compare", "--seed", "x"], "--seed"),
    ],
)
def test_a_mistake_gives_one_line(cli, arguments, cause):
    code, out, err = cli(*arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_version(cli):
    assert cli("--version")[:2] == (0, f"token-envs {token_envs.__version__}\n")


def test_list_gives_the_defaults_that_make_uses(cli):
    listed = json.loads(cli("list", "--json")[1])
    for env_id in (AOII, TWO_RATE):
        parameters = listed["environments"][env_id]["parameters"]
        assert parameters.items() >= gym.make(env_id).unwrapped.model.parameters.items()
        assert gym.make(env_id, **parameters).unwrapped.strict is False
    assert listed["environments"]["LogReplay-v0"]["required"] == ["levels"]
    assert listed["tasks"]["aoii-sticky"] == {"env_id": AOII, "parameters": {"p_r": 0.8}}
    assert listed["learners"]["ppo"] == {"steps": 1_000_000, "installed": True}


def test_list_as_text(cli, monkeypatch):
    monkeypatch.setitem(extras.MODULES, "ppo", ("absent_module",))
    code, out, _ = cli("list")
    assert code == 0
    for expected in ("TokenVAoI-v0", "p_g=0.3", "b_max=5", "uniform", "aoii-large", "'ppo' extra"):
        assert expected in out
