"""Tell scaled observations from discrete ones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from token_envs.layout import Ranges


class Observer:
    """Floats from 0 to 1 are scaled observations if any has a fraction.

    Nothing but zeros and ones could be either, and is read as the observation before it was.
    """

    def __init__(self, layout: Ranges, origin: dict[str, Any]) -> None:
        parameters = origin.get("parameters")
        self.layout = layout
        self.scaled = isinstance(parameters, dict) and parameters.get("observation") == "scaled"

    def true_values(self, observation: ArrayLike) -> Any:
        """What is not a scaled observation is returned as it is."""
        values = np.asarray(observation)
        if values.dtype.kind == "f" and values.shape[-1:] == self.layout.lows.shape:
            if not ((values >= 0) & (values <= 1)).all():
                self.scaled = False
            elif (values % 1).any():
                self.scaled = True
            if self.scaled:
                whole = self.layout.unscale(values)
                return whole if np.allclose(self.layout.scale(whole), values) else values
        return values
