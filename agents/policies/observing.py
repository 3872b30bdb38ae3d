"""Tell scaled observations from discrete ones."""

import numpy as np
from numpy.typing import ArrayLike

from token_envs.arrays import Array
from token_envs.layout import Ranges

from ..support.files import Document


class Observer:
    """Reads a policy's observations, whether they are discrete or scaled.

    Floats from 0 to 1 are scaled if any has a fraction. Nothing but zeros and ones could be either,
    and is read as the observation before it was.
    """

    def __init__(self, layout: Ranges, origin: Document) -> None:
        parameters = origin.get("parameters")
        self.layout = layout
        self.scaled = isinstance(parameters, dict) and parameters.get("observation") == "scaled"

    def true_values(self, observation: ArrayLike) -> Array:
        """The whole numbers behind a scaled observation. Any other is returned as it is."""
        values = np.asarray(observation)
        if values.dtype.kind != "f" or values.shape[-1:] != self.layout.lows.shape:
            return values
        if not ((values >= 0) & (values <= 1)).all():
            self.scaled = False
        elif (values % 1).any():
            self.scaled = True

        if self.scaled:
            whole = self.layout.unscale(values)
            if np.allclose(self.layout.scale(whole), values):
                return whole
        return values
