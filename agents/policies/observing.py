"""Tell scaled observations from discrete ones."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from token_envs.arrays import Array, Bools
from token_envs.layout import Ranges

from ..support.errors import warn


@dataclass(frozen=True)
class Observer:
    """Reads each observation by itself, whether it is discrete or scaled.

    Integers are discrete. Floats are whichever they can be. Floats that are all 0 or 1 may be
    both, and then `scaled` decides.
    """

    layout: Ranges
    scaled: bool

    def true_values(self, observation: ArrayLike) -> Array:
        """The whole numbers behind each scaled observation. Any other is returned as it is."""
        values = np.asarray(observation)
        if values.dtype.kind != "f" or values.shape[-1:] != self.layout.lows.shape:
            return values
        could_be_scaled = self.could_be_scaled(values)
        could_be_discrete = self._are_states(values) & (values == np.rint(values)).all(axis=-1)
        if self.scaled:
            is_scaled = could_be_scaled
            is_other_form = could_be_discrete & ~could_be_scaled
        else:
            is_scaled = could_be_scaled & ~could_be_discrete
            is_other_form = is_scaled
        if is_other_form.any():
            self._warn_of_other_form()
        whole = np.rint(values * self.layout.highs)
        return np.where(is_scaled[..., None], whole, values)

    def could_be_scaled(self, values: Array) -> Bools:
        """Whether each observation is what `observation="scaled"` shows in some state."""
        if values.dtype.kind != "f":
            return np.zeros(values.shape[:-1], np.bool_)
        whole = np.rint(values * self.layout.highs)
        is_exact = np.isclose(whole / self.layout.highs, values).all(axis=-1)
        return np.asarray(is_exact & self._are_states(whole))

    def _are_states(self, values: Array) -> Bools:
        lowest, highest = self.layout.bounds
        return np.asarray(((lowest <= values) & (values <= highest)).all(axis=-1))

    def _warn_of_other_form(self) -> None:
        own, other = ("scaled", "discrete") if self.scaled else ("discrete", "scaled")
        warn(
            f"this policy is for {own} observations, and was given a {other} one. One that holds "
            f"only zeros and ones would be misread as {own}; use policy.for_env(env)"
        )
