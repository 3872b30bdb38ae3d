"""The relative value iteration algorithm, RVIA (White, 1963; Delfani and Pappas, Algorithm 2).

Apply the Bellman operator T over and over, and keep the value of one reference state fixed:

    h  ←  h + τ [ (Th − h) − (Th − h)(reference) ]

Stop when the span of Th − h is small. Its least and greatest entries bound the optimal gain.

The paper has τ = 1, which never converges on a periodic chain. A damping τ < 1 is the same as
letting every state stay put with probability 1 − τ, which changes no policy's cost.
"""

import math

import numpy as np

from token_envs.arrays import Floats

from ..errors import CannotFinish
from ..markov.bellman import BellmanOperator
from ..markov.certificate import Guess
from .progress import Progress

DAMPING = 0.6
REFERENCE = 0
# RVIA gives up when so many iterations leave more than that share of the span. At such a pace it
# would take millions, and if the optimal gain differs between states it would never end.
PATIENCE = 10_000
STALLED_SHARE = 0.9


def rvia(bellman: BellmanOperator, progress: Progress, values: Floats | None = None) -> Guess:
    """The optimal policy and its relative values, starting from `values` or from zero."""
    if values is None:
        values = np.zeros(bellman.mdp.shape)
    earlier_span = math.inf
    while True:
        backup = bellman.backup(values)
        tolerance = bellman.tolerance(backup)
        if backup.span <= tolerance:
            return Guess(backup.greedy_policy(margin=tolerance / 4), values)
        values = values + DAMPING * (backup.change - backup.change.flat[REFERENCE])

        progress.record(bellman, backup)
        if progress.iterations % PATIENCE == 0:
            if not backup.span < STALLED_SHARE * earlier_span:
                raise CannotFinish(
                    f"RVIA's gain bounds were {backup.span:.3g} apart after "
                    f"{progress.iterations:,} iterations, and had all but stopped closing"
                )
            earlier_span = backup.span
