"""The quantities in which regret bounds are stated."""

import math
from functools import cached_property

import numpy as np

from token_envs.arrays import Bools
from token_envs.model import Model

from ..policies.base import check_size
from ..support.caveats import Caveats, as_lines
from ..support.progress import progress_bar, working
from .chains.chain import Chain
from .chains.relaxation import relaxation_time_of
from .markov.mdp import Mdp
from .optimum.diameter import diameter_of
from .solver import optimal_cost, optimal_values_and_gains, optimum_of, solve_model

DIAMETER_STATES = 10_000
RELAXATION_STATES = 20_000
QUANTITIES = ("diameter", "bias_span", "min_gap", "relaxation_time")
TIE = 1e-9  # an advantage this small beside the values is rounding


class Hardness:
    """How hard a system is to learn. Each quantity is computed when it is first asked for.

    All are taken over the states that some policy can reach from the start. Without buckets, the
    values and the advantages are the Lagrangian's.
    """

    def __init__(self, model: Model, progress: bool | None = None) -> None:
        self._model = model
        self._progress = progress

    @cached_property
    def diameter(self) -> float:
        """The longest least expected time from one state to another, for up to 10,000 states.

        It is infinite if some state cannot be reached from some other.
        """
        check_size(self._model.state_layout.size, DIAMETER_STATES, "the diameter")
        with progress_bar("diameter", int(self._is_reached.sum()), self._progress) as report:
            return diameter_of(self._mdp, report)

    @cached_property
    def bias_span(self) -> float:
        """max h* − min h*. It is infinite if the optimal average cost differs between states."""
        optimal = optimal_values_and_gains(self._model)
        if optimal.gains is not None:
            return math.inf
        return float(np.ptp(optimal.values[self._is_reached]))

    @cached_property
    def min_gap(self) -> float:
        """The least positive advantage. It is infinite if no action is worse than another."""
        optimal = optimal_values_and_gains(self._model)
        advantages = optimal.advantages[self._is_reached]
        rounding = TIE * np.ptp(optimal.values[self._is_reached]) + optimal.gain_error
        return float(advantages[advantages > rounding].min(initial=math.inf))

    @cached_property
    def relaxation_time(self) -> float:
        """1 / (1 − |λ₂|) of the chain in which `solve`'s policy ends, for up to 20,000 states.

        It is infinite if that chain is periodic, or has several closed classes.
        """
        check_size(self._model.state_layout.size, RELAXATION_STATES, "the relaxation time")
        with working("relaxation time", self._progress):
            chain = Chain(self._model, solve_model(self._model).policy, mdp=self._mdp)
            return relaxation_time_of(chain.matrix, chain.start.ravel() > 0)

    @cached_property
    def caveats(self) -> Caveats:
        """Those of the optimum. Each quantity is that of the model with its caps."""
        optimal_cost(self._model)
        return optimum_of(self._model, self._model.discount).caveats

    @cached_property
    def _mdp(self) -> Mdp:
        return Mdp(self._model)

    @cached_property
    def _is_reached(self) -> Bools:
        return self._mdp.to_table(self._mdp.can_be_reached.reshape(self._mdp.shape))

    def __repr__(self) -> str:
        known = vars(self)
        shown = ", ".join(f"{name}={known.get(name, '...')}" for name in QUANTITIES)
        caveats = optimum_of(self._model, self._model.discount).caveats
        return "\n".join([f"Hardness({shown})", *as_lines(caveats)])
