"""One sensor as explicit tables, in the order of its layout."""

from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.model import Model
from token_envs.system import System

from ..algebra.mdp import Mdp


class Arm(NamedTuple):
    """A masked update has an empty row."""

    matrices: tuple[Any, Any]  # by action
    cost: Floats  # by action and state
    allowed: Bools
    start: Floats
    capped: Bools

    @classmethod
    def of(cls, model: Model, *, whole: bool = False) -> "Arm":
        mdp = Mdp(model, whole=whole)
        order, levels = np.arange(mdp.size).reshape(mdp.shape).T.ravel(), mdp.shape[1]
        idle, update = (mdp.matrix[order + first][:, order] for first in (0, mdp.size))
        cost, capped = np.tile(mdp.cost.T, levels), np.tile(at_cap(model.system), levels)
        return cls((idle, update), cost, model.layout.allowed.ravel(), mdp.start.T.ravel(), capped)


def at_cap(system: System) -> Bools:
    return np.asarray((system.ages == system.ages.max()) & (system.age is not None))
