import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile
from support import python

import token_envs
from token_envs.compiled import kernel

STEP = (
    "import gymnasium; envs = gymnasium.make_vec('token_envs:TokenAoII-v0', 4);"
    "print(envs.reset(seed=0)[0].shape, __import__('token_envs').__file__)"
)


@pytest.mark.slow
def test_processes_can_start_together_on_a_cold_cache(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    racers = [subprocess.Popen([sys.executable, "-c", STEP], env=variables) for _ in range(3)]
    assert [racer.wait() for racer in racers] == [0, 0, 0]
    assert list(tmp_path.rglob("*.nbi"))
    assert python(STEP, env=variables).startswith("(4, 2)")


def test_works_with_nowhere_to_cache(tmp_path):
    """A file in each cache folder's place blocks even a user who may ignore permissions."""
    copy = tmp_path / "token_envs"
    shutil.copytree(Path(token_envs.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    (copy / "__pycache__").touch()
    blocked = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(copy / "__pycache__")
    )
    assert python(STEP, cwd=tmp_path, env=os.environ | blocked).startswith(f"(4, 2) {copy}")


@pytest.mark.slow
def test_an_edit_to_the_bucket_rule_reaches_cached_kernels(tmp_path):
    """The kernel that steps a batch is in another file than the rule that it calls."""
    copy = tmp_path / "token_envs"
    shutil.copytree(Path(token_envs.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    tokens_after_a_step = (
        "import gymnasium; envs = gymnasium.make_vec('token_envs:TokenAoI-v0', 1, alpha=1.0);"
        "envs.reset(seed=0); print(envs.step([0])[0][0, 0])"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert python(tokens_after_a_step, cwd=tmp_path, env=variables) == "1\n"
    assert list(tmp_path.rglob("vector._step*.nbi"))

    rule = copy / "buckets.py"
    source = rule.read_text(encoding="utf-8")
    rule.write_text(source.replace("spent + refill\n", "spent + 3 * refill\n"), encoding="utf-8")
    assert python(tokens_after_a_step, cwd=tmp_path, env=variables) == "3\n"


@pytest.mark.parametrize("method", ["load", "save"])
def test_a_cache_that_fails_does_not_stop_a_kernel(method, monkeypatch):
    calls = []

    def fail(*_):
        calls.append(method)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "load", lambda *_: None)
    monkeypatch.setattr(IndexDataCacheFile, "save", lambda *_: None)
    monkeypatch.setattr(IndexDataCacheFile, method, fail)
    assert (kernel(lambda x: x + 1)(2), calls) == (3, [method])
