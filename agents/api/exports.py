"""Hand a model to other tools."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse

from token_envs.actions import IDLE
from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import fallbacks_at
from token_envs.model import check_in_full_view
from token_envs.tables import effective_actions

from ..adapters.environments.stacks import model_of
from ..adapters.types import EnvLike
from ..planning.markov.matrices import Matrix
from ..planning.markov.mdp import Mdp
from ..support.errors import warn
from ..support.files import PathLike, replacing


@dataclass(frozen=True, eq=False)
class Matrices:
    """A model as explicit arrays. State i is the observation `observations[i]`.

    Attributes:
        observations: One row per state.
        transitions: One SciPy sparse matrix per action. A masked action has the
            row and the cost of idling, as in the environment.
        costs: Shape (states, actions).
        allowed: Whether each state allows any update.
        start: The start distribution.
        excess: Shape (budgets, states, actions). A budget holds if its mean is at most 0.
        masks: Shape (states, actions): whether each state allows each action.
    """

    observations: Ints
    transitions: tuple[sparse.csr_array, ...]
    costs: Floats
    allowed: Bools
    start: Floats
    excess: Floats
    masks: Bools


def to_matrices(env: EnvLike) -> Matrices:
    """The environment's model, with the product of its system and its buckets built.

    Args:
        env: An environment.

    Returns:
        The `observations`, `transitions`, `costs`, `allowed`, `masks`, `start` and `excess`.

    Raises:
        ValueError: If `env` has no model, or the model is too large.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import to_matrices
        >>> matrices = to_matrices(gym.make("token_envs:TokenAoII-v0"))
        >>> matrices.transitions[0].shape, matrices.costs.shape
        ((186, 186), (186, 2))
    """
    model = model_of(env)
    check_in_full_view(model, "an MDP's export", "another solver would be shown it")
    system = model.system
    mdp = Mdp(model, whole=True)
    order = mdp.to_table(np.arange(mdp.size).reshape(mdp.shape)).ravel()
    transitions = []
    for action, is_allowed in enumerate(mdp.choices):
        policy = np.where(is_allowed, action, mdp.fallbacks).astype(np.uint8)
        chain = mdp.chain(mdp.probabilities(policy))
        transitions.append(chain[order][:, order].sorted_indices())

    masks = model.state_layout.masks.reshape(mdp.size, -1).copy()
    system_states = (order // mdp.shape[1])[:, None]
    real_actions = effective_actions(masks, fallbacks_at(model.state_layout))
    return Matrices(
        observations=model.state_layout.observations(),
        transitions=tuple(transitions),
        costs=system.cost[system_states, real_actions],
        allowed=model.state_layout.allowed.flatten(),
        masks=masks,
        start=mdp.start.ravel()[order],
        excess=system.excess[:, system_states, real_actions],
    )


def write_storm(env: EnvLike, path: PathLike) -> None:
    """Write the model in Storm's DRN format. `R{"cost"}min=? [LRA]` is then the optimum.

    States keep the numbers of `to_matrices`. One more, the initial state, leads to the start.

    Storm may never finish on negative costs. A model with any has a second reward, `shifted`, which
    is the cost less its least value. A warning then says what to add to Storm's answer.

    Args:
        env: An environment with buckets.
        path: The file to write.

    Raises:
        ValueError: If `b_max` is None, or the model is too large.
        OSError: If the file cannot be written.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import write_storm
        >>> write_storm(gym.make("token_envs:TokenAoII-v0"), "aoii.drn")
    """
    if model_of(env).constrained:
        raise ValueError(
            "a Storm model has no place for budgets, so b_max must be at least 1, got None"
        )
    model = to_matrices(env)
    size = model.allowed.size
    costs = model.costs.tolist()
    least = float(model.costs.min())
    offsets = {"cost": 0.0, "shifted": least} if least < 0 else {"cost": 0.0}
    nothing = ", ".join("0" * len(offsets))

    def choice(action: int, cost: float, matrix: Matrix, row: int) -> str:
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pairs = zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True)
        rewards = ", ".join(repr(cost - offset) for offset in offsets.values())
        return f"\taction {action} [{rewards}]\n" + "".join(
            f"\t\t{to} : {p!r}\n" for to, p in pairs
        )

    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            "// token-envs model, format version 1\n@type: MDP\n@parameters\n\n"
            f"@reward_models\n{' '.join(offsets)}\n@nr_states\n{size + 1}\n"
            f"@nr_choices\n{model.masks.sum() + 1}\n@model\n"
        )
        for state, mask in enumerate(model.masks.tolist()):
            file.write(f"state {state} [{nothing}]\n")
            for action in compress(range(len(mask)), mask):
                file.write(choice(action, costs[state][action], model.transitions[action], state))
        file.write(f"state {size} [{nothing}] init\n")
        file.write(choice(IDLE, 0.0, sparse.csr_array(model.start[None]), row=0))
    if least < 0:
        warn(
            f"Storm may never finish on the negative costs in {path}; ask it for "
            f'R{{"shifted"}}min=? [LRA], and add {least!r} to its answer'
        )
