"""Check that a Stable-Baselines3 model is scored through the wrappers that it was trained with.

A model records its spaces and its last observation, and may still hold its training environment.
Each of those is compared with the environment that was given. A sure mismatch is refused, and a
likely one is warned of.
"""

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Space
from token_envs.problem import Problem
from token_envs.tabular.models import problem_under

from ...support.caveats import Caveat
from ...support.errors import warn
from ..environments.driver import StackDriver
from ..environments.masks import MaskRouter
from ..environments.probing import nearly_equal
from ..environments.steering import StateDriver, chunks
from ..inspecting import foreign, layers, nests
from ..inspecting.agents import normaliser_of, training_env_of
from ..isolation.sandbox import sandboxed
from ..types import Agent, Layer, Nest
from .predictors import ModelActor

SAMPLED_STATES = 64
HAD_VEC_NORMALIZE = "it had a VecNormalize, which matters unless that only scaled rewards"


class MismatchWarning(RuntimeWarning):
    """A score is exact for the stack that was given, which may not be the one that was meant."""


def check_spaces(driver: StateDriver, actor: ModelActor) -> None:
    """Refuse observations and actions that the model cannot have been trained on."""
    if _has_other_space(driver.env, actor.agent):
        states = np.linspace(0, driver.layout.size - 1, SAMPLED_STATES).astype(np.int64)
        _check_observations(driver.env, actor.agent, driver.inputs_in(states).observations)
    _check_actions(driver.env, actor)


def warn_of_reordered_masks(router: MaskRouter | None, model: Agent) -> None:
    """A Stable-Baselines3 model trains on the masks as the stack gives them."""
    if router is not None and router.has_reordered and hasattr(model, "get_env"):
        _warn_of_stack(
            "the masks were carried through the wrapper that changes the actions, which "
            "Stable-Baselines3 does not do; give that wrapper an action_masks of its own, so that "
            "the model gets the same masks in training"
        )


def warn_of_mismatch(driver: StateDriver, actor: ModelActor) -> None:
    """Warn of the first likely mismatch. The stack must have no memory."""
    mismatch = _find_mismatch(driver, actor)
    if mismatch:
        _warn(mismatch)


def check_without_steering(driver: StackDriver, actor: ModelActor) -> None:
    """Make the checks that need no chosen states, for a problem with too many to visit."""
    model = actor.agent
    if _has_other_space(driver.env, model):
        _check_observations(driver.env, model, driver.inputs().observations)
    _check_actions(driver.env, actor)

    training_env = training_env_of(model)
    if training_env is None:
        if had_vec_normalize(model) and not _statistics_in(driver.env):
            _warn(HAD_VEC_NORMALIZE)
        return
    missing = _transforming_wrappers(training_env) - _transforming_wrappers(driver.env)
    if missing:
        _warn(f"it was trained through {' and '.join(sorted(missing))}")


def _warn(mismatch: str) -> None:
    _warn_of_stack(
        f"this score may not be that of the agent as it was trained: {mismatch}. Pass the "
        "environment with the wrappers and the statistics that it had in training"
    )


def _warn_of_stack(text: str) -> None:
    footnote = "The agent may not have been scored through the wrappers that it was trained with."
    warn(Caveat("mismatch", text, footnote, is_grave=True), MismatchWarning)


def _find_mismatch(driver: StateDriver, actor: ModelActor) -> str | None:
    model = actor.agent
    training_env = training_env_of(model)
    if training_env is not None and layers.first_copy(training_env)[-1] is driver.bases[0]:
        if training_env is not driver.env and _behaves_differently(driver, actor, training_env):
            return "it was trained through further wrappers"
        return None

    statistics = _statistics_in(driver.env)
    if getattr(model, "num_timesteps", 0) and any(map(_is_untouched, statistics)):
        return "the normaliser has no statistics yet"
    if not statistics and normaliser_of(model) is None:
        mismatch = _mismatch_in_last_observation(driver, model)
        if mismatch:
            return mismatch

    if training_env is not None and _has_same_states(training_env, driver.model):
        if _behaves_differently(driver, actor, training_env):
            return "its training environment treats observations or actions in another way"
    elif _has_other_space(driver.env, model):
        return f"it was trained on {model.observation_space}"
    return None


def _mismatch_in_last_observation(driver: StateDriver, model: Agent) -> str | None:
    """For a model and a stack that both have no normaliser now."""
    last = foreign.last_training_observations(model)
    had_normaliser = had_vec_normalize(model)
    if last is None:
        if had_normaliser and model.get_vec_normalize_env() is None:
            return HAD_VEC_NORMALIZE
        return None
    if _can_show(driver, nests.numbers(nests.row(last, 0))):
        return None
    if had_normaliser and training_env_of(model) is None:
        raise ValueError(
            "the model was trained under a VecNormalize, whose statistics are saved apart "
            "from it; pass VecNormalize.load(path, venv), with training set to False"
        )
    return "its last observation in training is none that this environment shows"


def had_vec_normalize(model: Agent) -> bool:
    """Whether a model's records prove that it had a `VecNormalize` that may scale inputs."""
    last = foreign.last_training_observations(model)
    original = foreign.last_unnormalised_observations(model)
    if original is None:
        return False
    is_on_policy = not hasattr(model, "replay_buffer")
    if last is None:
        return is_on_policy
    if is_on_policy:
        return not nearly_equal(nests.numbers(last), nests.numbers(original))
    # An off-policy model always keeps both, so the proof is that only one is in its own space.
    space = model.observation_space
    return _fits(space, None, nests.row(original, 0)) and not _fits(space, None, nests.row(last, 0))


def _check_actions(env: Layer, actor: ModelActor) -> None:
    """Refuse a model whose actions the environment does not take, and warn if it takes more."""
    trained = getattr(actor.agent, "action_space", None)
    given = layers.action_space_of(env)
    if not isinstance(trained, gym.Space) or trained == given:
        return
    if isinstance(trained, gym.spaces.Discrete) and isinstance(given, gym.spaces.Discrete):
        fits = trained.start == given.start and trained.n < given.n and not actor.takes_masks
    else:
        fits = type(trained) is type(given) and trained.shape == given.shape
    if not fits:
        raise ValueError(
            f"the model's actions are {trained}, but the environment takes {given}; pass it with "
            "the wrappers that it had in training"
        )
    _warn(f"its actions are {trained}, and the environment takes {given}")


def _has_other_space(env: Layer, model: Agent) -> bool:
    trained = getattr(model, "observation_space", None)
    return isinstance(trained, gym.Space) and trained != layers.observation_space_of(env)


def _check_observations(env: Layer, model: Agent, observations: list[Nest]) -> None:
    trained = model.observation_space
    given = layers.observation_space_of(env)
    if not all(_fits(trained, given, observation) for observation in observations):
        raise ValueError(
            f"the model was trained on {trained}, but the environment has {given}; pass it with "
            "the wrappers that it had in training"
        )


def _fits(trained: Space, given: Space | None, observation: Nest) -> bool:
    """Whether an observation from the `given` space could have come from the `trained` one."""
    if isinstance(trained, gym.spaces.Dict):
        if not isinstance(observation, dict) or observation.keys() != trained.keys():
            return False
        parts = given.spaces if isinstance(given, gym.spaces.Dict) else {}
        return all(_fits(trained[key], parts.get(key), observation[key]) for key in observation)
    if trained == given:
        return True
    if not isinstance(trained, gym.spaces.Box):
        return False
    values = nests.as_array(observation)
    if values.shape != trained.shape:
        return False
    return bool(((trained.low <= values) & (values <= trained.high)).all())


def _statistics_in(env: Layer) -> list[Nest]:
    """The running statistics of each normaliser in the first copy."""
    normalisers = filter(foreign.keeps_observation_statistics, layers.first_copy(env))
    return [normaliser.obs_rms for normaliser in normalisers]


def _is_untouched(statistics: Nest) -> bool:
    """Whether running statistics still have their first mean of 0 and variance of 1."""
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return all(not np.any(part.mean) and np.all(part.var == 1) for part in parts)


def _transforming_wrappers(env: Layer) -> set[str]:
    """The wrappers that change observations or actions, as far as their classes show."""
    classes = (gym.ObservationWrapper, gym.ActionWrapper, gym.vector.VectorObservationWrapper)
    return {type(layer).__name__ for layer in layers.first_copy(env) if isinstance(layer, classes)}


def _can_show(driver: StateDriver, wanted: Floats) -> bool:
    """Whether the stack shows this observation in any state."""
    for states in chunks(np.arange(driver.layout.size)):
        for observation in driver.inputs_in(states).observations:
            shown = nests.numbers(observation)
            if shown.shape == wanted.shape and abs(shown - wanted).max() < 1e-5:
                return True
    return False


def _has_same_states(env: Layer, problem: Problem) -> bool:
    """Whether the bases of `env` are in this process, and have the state space of `problem`."""
    for path in layers.paths(env):
        try:
            other = problem_under(path)
        except ValueError:
            return False
        if str(other.layout) != str(problem.layout):
            return False
        if not np.array_equal(other.layout.bounds, problem.layout.bounds):
            return False
    return True


def _behaves_differently(driver: StateDriver, actor: ModelActor, training_env: Layer) -> bool:
    """Whether the two stacks show or do different things in some sampled states."""
    allowed = np.flatnonzero(driver.layout.allowed)
    if not allowed.size:
        return False
    rng = np.random.default_rng(0)
    states = rng.choice(allowed, SAMPLED_STATES)
    actions = nests.row(driver.actions, rng.integers(driver.n_actions, size=states.size))

    shown = actor.shown(nests.stacked(driver.inputs_in(states).observations))
    here = nests.numbers((shown, driver.effects_in(states, actions)))
    with sandboxed(training_env, frozen=True) as stack:
        trainer = driver.for_stack(stack, with_masks=False)
        trainer.restart(0)
        shown = nests.stacked(trainer.inputs_in(states).observations)
        in_training = nests.numbers((shown, trainer.effects_in(states, actions)))
    return not nearly_equal(here, in_training)
