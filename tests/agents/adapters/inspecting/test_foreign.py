"""Each private name of another library that is used still means what it is taken to mean."""

import ast
import ctypes
import inspect
import random
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from references import AOII
from stable_baselines3 import A2C
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import ROOT

from token_agents.adapters.inspecting import foreign
from token_agents.sb3 import ExactGapCallback
from token_envs.tabular.models import time_limit_in


def changed(library, name):
    return f"{library} has changed {name}; mend agents/adapters/inspecting/foreign.py"


def copies(count=1):
    return DummyVecEnv([lambda: gym.make(AOII, observation="scaled")] * count)


def test_numpys_global_generator():
    assert np.random.random.__self__ is foreign.numpy_global_generator(), changed("NumPy", "_rand")


def test_pythons_global_generator():
    assert random.random.__self__ is foreign.python_global_generator(), changed("Python", "_inst")


def test_the_generator_of_a_space():
    space = gym.spaces.Discrete(2)
    generator = np.random.default_rng(0)
    foreign.set_generator_of_space(space, generator)
    assert space.np_random is generator, changed("Gymnasium", "Space._np_random")


def test_a_models_last_observations_survive_saving(tmp_path):
    A2C("MlpPolicy", copies(3)).learn(15).save(tmp_path / "model")
    last = foreign.last_training_observations(A2C.load(tmp_path / "model"))
    assert np.shape(last) == (3, 2), changed("Stable-Baselines3", "_last_obs")


@pytest.mark.parametrize("normalised", [False, True])
def test_a_loaded_model_tells_of_its_normaliser(tmp_path, normalised):
    envs = VecNormalize(copies()) if normalised else copies()
    A2C("MlpPolicy", envs).learn(5).save(tmp_path / "model")
    last = foreign.last_unnormalised_observations(A2C.load(tmp_path / "model"))
    assert (last is not None) == normalised, changed("Stable-Baselines3", "_last_original_obs")


def test_the_module_of_a_threads_target():
    thread = threading.Thread(target=ast.parse)
    assert foreign.module_running_in(thread) == "ast", changed("Python", "Thread._target")


def test_a_batch_without_its_pipes():
    for remote in (SubprocVecEnv([lambda: gym.make(AOII)], "fork"), gym.make_vec(AOII, 1, "async")):
        remote.close()
        n_dropped = len(vars(remote)) - len(foreign.attributes_without_pipes(remote))
        assert n_dropped == 1, changed(type(remote).__module__, "the name of its pipes")


def test_a_vec_envs_seeds_are_used_once():
    envs = copies(2)
    envs.seed(7)
    taken = [foreign.take_pending_seeds(envs), foreign.take_pending_seeds(envs)]
    assert taken == [[7, 8], [None, None]], changed("Stable-Baselines3", "_seeds or _reset_seeds")


def test_a_vec_envs_indices():
    chosen = [foreign.chosen_copies(copies(3), indices) for indices in (None, 1, [0, 2])]
    assert chosen == [[0, 1, 2], [1], [0, 2]], changed("Stable-Baselines3", "_get_indices")


def test_a_vec_env_with_workers_has_pipes():
    remote = SubprocVecEnv([lambda: gym.make("CartPole-v1")])
    remote.close()
    answers = [foreign.has_worker_pipes(remote), foreign.has_worker_pipes(copies())]
    assert answers == [True, False], changed("Stable-Baselines3", "SubprocVecEnv.remotes")


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecNormalize(copies()),
        lambda: gym.wrappers.NormalizeObservation(gym.make(AOII)),
        lambda: gym.wrappers.vector.NormalizeObservation(gym.make_vec(AOII, 2)),
    ],
)
def test_normalisers_keep_their_statistics(make):
    normaliser = make()
    message = changed(type(normaliser).__module__, "obs_rms")
    assert foreign.keeps_observation_statistics(normaliser), message
    assert normaliser.obs_rms.mean.shape == (2,), message


def test_a_row_of_our_own_leaves_the_models_records():
    rows = []

    class Recorder(KVWriter):
        def write(self, key_values, key_excluded, step=0):
            rows.append(dict(key_values))

    model = A2C("MlpPolicy", copies())
    model.set_logger(Logger(None, [Recorder()]))
    model.logger.record_mean("theirs", 1.0)
    foreign.log_own_row(model, {"ours": 5.0}, steps=9)
    model.logger.record_mean("theirs", 3.0)
    model.logger.dump()
    expected = [{"ours": 5.0, "time/total_timesteps": 9}, {"theirs": 2.0}]
    assert rows == expected, changed("Stable-Baselines3", "the Logger's name_to_* records")


def test_the_callbacks_hooks_exist():
    hooks = [name for name in vars(ExactGapCallback) if name.startswith("_on_")]
    missing = [name for name in hooks if not hasattr(BaseCallback, name)]
    assert (len(hooks), missing) == (3, []), "Stable-Baselines3 has renamed a callback's hooks"


def test_a_thread_can_be_interrupted():
    assert hasattr(ctypes.pythonapi, "PyThreadState_SetAsyncExc"), "mend support/deadlines.py"


def test_joblib_still_carries_loky():
    from joblib.externals import loky

    assert issubclass(loky.BrokenProcessPool, Exception), "mend support/workers.py"
    assert hasattr(loky.backend.get_context("loky"), "Process"), "mend support/workers.py"


def test_typers_usage_errors_can_be_formatted():
    assert "why" in typer.BadParameter("why").format_message(), "mend main in cli/__init__.py"


def test_a_wrapper_records_its_arguments():
    arguments = foreign.constructor_arguments(gym.wrappers.TimeLimit(gym.make(AOII), 7))
    assert arguments == {"max_episode_steps": 7}, changed("Gymnasium", "_saved_kwargs")


def test_a_time_limit_tells_its_steps():
    steps = time_limit_in([gym.wrappers.TimeLimit(gym.make(AOII), 7)])
    assert steps == 7, changed("Gymnasium", "_max_episode_steps")


def test_every_function_of_foreign_is_tested_here():
    source = Path(__file__).read_text("utf-8")
    names = [name for name, _ in inspect.getmembers(foreign, inspect.isfunction)]
    assert [name for name in names if f"foreign.{name}(" not in source] == []


def private_names(path):
    """The private attributes that a file defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used.add(ast.unparse(node.args[1]).strip("'"))
    return defined, {name for name in used if name[0] == "_" and name[:2] != "__"}


def test_no_other_file_uses_a_private_name_of_another_library():
    files = [*(ROOT / "agents").rglob("*.py"), *(ROOT / "token_envs").rglob("*.py")]
    names = {path: private_names(path) for path in files}
    ours = {"_asdict", "_make", "_replace", "_exit"}  # documented, of named tuples and of os
    ours = ours.union(*(defined for defined, _ in names.values()))
    # `token_envs` cannot import `foreign`. Its uses are tested with the code that makes them.
    users = {path.name: used - ours for path, (_, used) in names.items() if used - ours}
    assert users.pop("foreign.py")
    assert users == {"compiled.py": {"_cache"}, "models.py": {"_max_episode_steps"}}
