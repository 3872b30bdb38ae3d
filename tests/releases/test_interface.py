"""Whatever a release offered is still offered."""

import copy
import json
from importlib import metadata

import interface
import pytest
from packaging.version import Version
from support import DATA, ROOT

import token_agents
import token_envs

# A learner's default settings may be tuned again. Each change is listed here and in the changelog.
RETUNED_SINCE = {
    "0.1.0": ["/settings/ppo/discount/default was 0.999, and is now 0.9999"],
    "0.2.0": [],
}
VERSIONS = {"9af44b0": "0.1.0", "e0d89b7": "0.1.0", "b65fd37": "0.2.0"}

RELEASES = sorted((DATA / "interfaces").glob("*.json"))


def test_nothing_is_lost():
    today = interface.describe()
    lost = {
        release.stem: list(interface.losses(json.loads(release.read_text()), today))
        for release in RELEASES
    }
    assert lost == {release: RETUNED_SINCE[version] for release, version in VERSIONS.items()}


def test_the_version_is_newer_than_every_release():
    assert sorted(VERSIONS) == [release.stem for release in RELEASES]
    assert all(Version(token_envs.__version__) > Version(old) for old in VERSIONS.values())


def test_the_version_is_the_same_everywhere():
    version = token_envs.__version__
    assert token_agents.__version__ == metadata.version("token-envs") == version
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def solve_as(function):
    """What is lost if `function` replaces the released `solve`."""
    old = json.loads((DATA / "interfaces" / "9af44b0.json").read_text())
    new = copy.deepcopy(old)
    new["names"]["token_agents.solve"]["parameters"] = interface.signature(function)
    return list(interface.losses(old, new))


@pytest.mark.parametrize(
    "function",
    [
        lambda env, method="auto", *, max_iterations=None, more=1: 0,
        lambda env=None, method="auto", max_iterations=None: 0,
    ],
)
def test_adding_is_no_loss(function):
    assert solve_as(function) == []


@pytest.mark.parametrize(
    ("function", "loss"),
    [
        (lambda env, method="auto": 0, "max_iterations is gone"),
        (lambda env, how="auto", *, max_iterations=None: 0, "method is gone"),
        (lambda env, method="lp", *, max_iterations=None: 0, "method/default was 'auto'"),
        (lambda env, *, method="auto", max_iterations=None: 0, "method/position was 1"),
        (lambda env, more=1, method="auto", *, max_iterations=None: 0, "method/position was 1"),
        (lambda env, method="auto", *, more, max_iterations=None: 0, "more is new"),
    ],
)
def test_removing_renaming_or_reordering_is(function, loss):
    (found,) = solve_as(function)
    assert loss in found
