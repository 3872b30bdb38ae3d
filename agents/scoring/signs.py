"""Look for signs that a Stable-Baselines3 model is scored through other wrappers than it knew."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ..support import nests, stacks
from .actors import Predictor
from .probing import alike
from .reading import chunks
from .rig import Rig, borrowed, own_normaliser

SAMPLE = 64


class Doubt(RuntimeWarning):
    """A score is exact for the stack that was given, which may not be the one that was meant."""


def check_space(rig: Rig, actor: Predictor, shown: list[Any] | None = None) -> None:
    """Refuse observations that the model cannot have been trained on."""
    known = getattr(actor.agent, "observation_space", None)
    given = stacks.space_of(rig.env, "observation")
    if not isinstance(known, gym.Space) or known == given:
        return
    if shown is None:
        cells = np.linspace(0, rig.layout.size - 1, SAMPLE).astype(np.int64)
        shown = rig.sight_of(cells).observations
    if not all(nests.numbers(_fits(known, given, each)).all() for each in shown):
        raise ValueError(
            f"the model was trained on {known}, but the environment has {given}; pass it with "
            "the wrappers that it had in training"
        )


def warn_of_signs(rig: Rig, actor: Predictor) -> None:
    """For a stack without memory."""
    _warn(next(_signs(rig, actor), None))


def check_sampled(rig: Rig, actor: Predictor) -> None:
    """What can be told of a fleet that has too many states to visit."""
    check_space(rig, actor, rig.sight().observations)
    model = actor.agent
    if (trained_on := getattr(model, "get_env", lambda: None)()) is None:
        normalised = any("obs_rms" in vars(layer) for layer in stacks.chain(rig.env))
        if getattr(model, "_last_original_obs", None) is not None and not normalised:
            _warn("it had a VecNormalize, which matters unless that only scaled rewards")
    elif missing := _changers(trained_on) - _changers(rig.env):
        _warn(f"it was trained through {' and '.join(sorted(missing))}")


def _changers(env: Any) -> set[str]:
    """The wrappers that change observations or actions, as far as their classes show."""
    kinds = gym.ObservationWrapper, gym.ActionWrapper, gym.vector.VectorObservationWrapper
    return {type(layer).__name__ for layer in stacks.chain(env) if isinstance(layer, kinds)}


def _warn(sign: str | None) -> None:
    if sign:
        warnings.warn(
            f"this score may not be that of the agent as it was trained: {sign}. Pass the "
            "environment with the wrappers and the statistics that it had in training",
            Doubt,
            stacklevel=6,
        )


def _signs(rig: Rig, actor: Predictor) -> Iterator[str]:
    model = actor.agent
    trained_on = getattr(model, "get_env", lambda: None)()
    statistics = [
        vars(layer)["obs_rms"] for layer in stacks.chain(rig.env) if "obs_rms" in vars(layer)
    ]
    if trained_on is not None and stacks.chain(trained_on)[-1] is rig.bases[0]:
        if trained_on is not rig.env and _differs(rig, actor, trained_on):
            yield "it was trained through further wrappers"
        return
    if getattr(model, "num_timesteps", 0) and any(map(_is_empty, statistics)):
        yield "the normaliser has no statistics yet"
    if not statistics and own_normaliser(model) is None:
        last = getattr(model, "_last_obs", None)
        normalised = getattr(model, "_last_original_obs", None) is not None
        if last is not None and not _can_show(rig, nests.numbers(nests.row(last, 0))):
            if normalised and trained_on is None:
                raise ValueError(
                    "the model was trained under a VecNormalize, whose statistics are saved apart "
                    "from it; pass VecNormalize.load(path, venv), with training set to False"
                )
            yield "its last observation in training is none that this environment shows"
        if last is None and normalised and model.get_vec_normalize_env() is None:
            yield "it had a VecNormalize, which matters unless that only scaled rewards"
    known = getattr(model, "observation_space", None)
    if trained_on is not None and _comparable(trained_on, rig):
        if _differs(rig, actor, trained_on):
            yield "its training environment treats observations or actions in another way"
    elif isinstance(known, gym.Space) and known != stacks.space_of(rig.env, "observation"):
        yield f"it was trained on {known}"


def _fits(known: Any, given: Any, observation: Any) -> Any:
    if isinstance(known, gym.spaces.Dict):
        if not isinstance(observation, dict) or observation.keys() != known.keys():
            return False
        parts = given.spaces if isinstance(given, gym.spaces.Dict) else {}
        return {key: _fits(known[key], parts.get(key), observation[key]) for key in observation}
    if not isinstance(known, gym.spaces.Box):
        return known == given
    values = nests.as_array(observation)
    inside = values.shape == known.shape and ((known.low <= values) & (values <= known.high)).all()
    return known == given or inside


def _is_empty(statistics: Any) -> bool:
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return all(not np.any(part.mean) and np.all(part.var == 1) for part in parts)


def _can_show(rig: Rig, wanted: Any) -> bool:
    """A model keeps the last observation of its training."""
    for cells in chunks(np.arange(rig.layout.size)):
        for observation in rig.sight_of(cells).observations:
            values = nests.numbers(observation)
            if values.shape == wanted.shape and abs(values - wanted).max() < 1e-5:
                return True
    return False


def _comparable(env: Any, rig: Rig) -> bool:
    """Whether `env` is at hand, with the same states."""
    models = [getattr(base, "model", None) for base in stacks.bases(env)]
    return all(model and _states(model.layout) == _states(rig.model.layout) for model in models)


def _states(layout: Any) -> Any:
    return getattr(layout, "fields", None) or (layout.bounds.tolist(), layout.channels)


def _differs(rig: Rig, actor: Predictor, trained_on: Any) -> bool:
    draw, allowed = np.random.default_rng(0), np.flatnonzero(rig.layout.allowed)
    cells = draw.choice(allowed, SAMPLE if allowed.size else 0)
    actions = nests.row(rig.actions, draw.integers(rig.choices, size=cells.size))
    if not cells.size:
        return False
    here = nests.numbers((actor.batch(rig.sight_of(cells)), rig.effects(cells, actions)))
    with borrowed(trained_on, frozen=True) as env:
        other = type(rig)(env)
        other.restart(0)
        shown = nests.stacked(other.sight_of(cells).observations)
        return not alike(here, nests.numbers((shown, other.effects(cells, actions))))
