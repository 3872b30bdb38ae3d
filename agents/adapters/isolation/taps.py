"""Put the hooks beneath the wrappers of an environment that has a table `P`."""

import gymnasium as gym

from token_envs.tabular.models import TableModel, problem_under
from token_envs.tabular.table import has_table
from token_envs.tabular.tap import TappedTable
from token_envs.wrappers.token_bucket import AnyTokenBucket

from ..inspecting import layers
from ..types import Layer


def tapped(env: Layer) -> Layer:
    """The stack with a `TappedTable` around each such base. Its wrappers are changed in place."""
    if not layers.is_tabular(env):
        return env
    for path in layers.paths(env):
        *outer, base = path
        model = problem_under(path)
        if not isinstance(model, TableModel):
            continue
        tap = TappedTable(base, model) if has_table(base) else base
        tap.model = model
        buckets = [each for each in outer if isinstance(each, AnyTokenBucket)]
        tap.bucket = (buckets[0], _copy_in(buckets[0], base)) if buckets else None
        if not outer:
            return tap
        _replace_inner(outer[-1], base, tap)
    return env


def _copy_in(batch: Layer, base: Layer) -> int:
    return [id(each) for each in layers.bases(batch)].index(id(base))


def _replace_inner(holder: Layer, old: Layer, new: Layer) -> None:
    if isinstance(holder, gym.Wrapper):
        holder.env = new
    else:
        holder.envs = [new if each is old else each for each in holder.envs]
