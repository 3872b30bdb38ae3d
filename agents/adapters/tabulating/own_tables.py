"""The table of one of this package's own policies, as the base environment experiences it."""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Array, Floats, Ints
from token_envs.layout import Layout, with_masks_obeyed
from token_envs.model import Model

from ...planning.chains.product import reached_pairs
from ...planning.markov.mdp import Mdp
from ...policies.answers import likeliest
from ...policies.controller import NumberedController
from ...policies.controller_table import ControllerTable
from ...policies.policy import Policy
from ..agents.actors import CallingConvention
from ..agents.own_policies import OwnPolicy, as_asked, check_action_space, perceived_states
from ..environments.probing import check_late_faults, check_stack
from ..environments.stacks import model_of
from ..environments.steering import StateDriver
from ..inspecting import layers
from ..isolation.sandbox import sandboxed
from ..types import EnvLike
from .asking import always_idle, sum_by_effect


class _Wrapping(NamedTuple):
    """What a stack makes of a policy."""

    perceived: Ints  # by state, the observation that the policy takes it for
    effects: Ints  # by state that allows an update, and by action: what the base does
    aliases: Ints | None


class OwnTable(NamedTuple):
    """The parts of an `AgentTable`."""

    controller: ControllerTable
    attempts: Floats | None
    aliases: Ints | None


def own_table(
    env: EnvLike,
    model: Model,
    policy: OwnPolicy,
    convention: CallingConvention,
    with_attempts: bool,
) -> OwnTable:
    """The table, with each row's masked attempts if they are wanted and known."""
    policy = as_asked(policy, convention)
    wrapping = None
    if not isinstance(env, Model) and not layers.is_bare(env):
        with sandboxed(env, frozen=convention.frozen) as stack:
            wrapping = _wrapping_of(StateDriver(stack), policy, convention)

    if isinstance(policy, Policy):
        table = _policy_table(model, policy, wrapping)
        attempts = np.zeros(table.n_states)  # it keeps to the masks
    elif model.system.hidden or policy._is_lazy:
        table, attempts = _listed_table(model, policy, wrapping, convention)
    else:
        table, attempts = _controller_table(model, policy, wrapping, convention)
    is_known = with_attempts and (isinstance(env, Model) or layers.is_transparent(env))
    aliases = None if wrapping is None else wrapping.aliases
    return OwnTable(table, attempts if is_known else None, aliases)


def _policy_table(model: Model, policy: Policy, wrapping: _Wrapping | None) -> ControllerTable:
    layout = model.state_layout
    table = model.view.by_state(policy.table)
    if wrapping is not None:
        chosen = policy.probabilities.reshape(policy.layout.size, -1)[wrapping.perceived]
        table = _by_effect(layout, chosen, wrapping.effects)
    return ControllerTable.memoryless(Policy(layout, table).probabilities)


def _controller_table(
    model: Model,
    controller: NumberedController,
    wrapping: _Wrapping | None,
    convention: CallingConvention,
) -> tuple[ControllerTable, Floats]:
    """The table, and each row's masked attempts."""
    layout = model.state_layout
    masks = layout.masks.reshape(layout.size, -1)
    chosen, next_nodes = controller._arrays()
    if convention.deterministic:
        chosen = likeliest(chosen)
    shape = (-1, *controller.layout.shape)
    chosen = _by_node_and_state(model, wrapping, chosen.reshape(*shape, masks.shape[1]))
    next_nodes = _by_node_and_state(model, wrapping, next_nodes.reshape(shape))

    masked_states, masked_actions = np.nonzero(~masks)
    attempts: Floats = np.zeros(next_nodes.shape)
    if chosen[:, masked_states, masked_actions].any():
        attempts = np.einsum("nsa,sa->ns", chosen, ~masks)
    if wrapping is not None:
        chosen = np.array([_by_effect(layout, by_state, wrapping.effects) for by_state in chosen])
    elif attempts.any():
        chosen = with_masks_obeyed(layout, chosen)

    if len(chosen) == 1:
        return ControllerTable.memoryless(chosen), attempts.ravel()
    rows = chosen.reshape(next_nodes.size, -1)
    return ControllerTable(rows, layout.size, next_nodes.ravel()), attempts.ravel()


def _listed_table(
    model: Model,
    controller: NumberedController,
    wrapping: _Wrapping | None,
    convention: CallingConvention,
) -> tuple[ControllerTable, Floats]:
    """The same on the pairs that can be reached. With hidden fields or a window, few can."""
    layout = model.state_layout
    perceived = model.view.indices if wrapping is None else wrapping.perceived
    effects = np.tile(np.arange(len(layout.actions)), (layout.size, 1))
    if wrapping is not None:
        effects[layout.allowed.ravel()] = wrapping.effects

    def choose(nodes: Ints, states: Ints) -> tuple[Floats, Ints]:
        chosen, next_nodes = controller._move(nodes, perceived[states])
        return likeliest(chosen) if convention.deterministic else chosen, next_nodes

    def move(nodes: Ints, states: Ints) -> tuple[Floats, Ints]:
        chosen, next_nodes = choose(nodes, states)
        rows = np.arange(states.size).repeat(len(layout.actions))
        return sum_by_effect(layout, rows, effects[states].ravel(), chosen.ravel()), next_nodes

    table = reached_pairs(Mdp(model), move)
    chosen, _ = choose(table.nodes, table.states)
    is_masked = ~layout.masks.reshape(layout.size, -1)[table.states]
    return table, (chosen * is_masked).sum(axis=1)


def _by_node_and_state(model: Model, wrapping: _Wrapping | None, table: Array) -> Array:
    """From a table by node and then observation, with an axis for each field."""
    other_axes = table.shape[1 + len(model.layout.shape) :]
    if wrapping is not None:
        return table.reshape(len(table), -1, *other_axes)[:, wrapping.perceived]
    by_state = np.moveaxis(model.view.by_state(np.moveaxis(table, 0, -1)), -1, 0)
    return by_state.reshape(len(table), -1, *other_axes)


def _wrapping_of(
    driver: StateDriver, policy: OwnPolicy, convention: CallingConvention
) -> _Wrapping:
    layout = driver.layout
    check_stack(driver)
    check_action_space(driver.env)
    perceived = perceived_states(driver, policy)
    states = np.flatnonzero(layout.allowed)
    actions = np.arange(len(layout.actions))
    by_action = [driver.effects_in(states, np.full(states.size, action)) for action in actions]
    effects = np.column_stack(by_action)
    check_late_faults(driver)

    bare_effects = np.column_stack(
        [driver.numbering.effects_in(states, np.full(states.size, a)) for a in actions]
    )
    is_changed = (perceived != model_of(driver.env).view.indices).any() or (
        effects != bare_effects
    ).any()
    if is_changed and convention.masked:
        raise ValueError(
            f"masked=True cannot be obeyed: the policy keeps the masks of its own table, and "
            f"{driver.env} changes what those mean"
        )
    return _Wrapping(perceived, effects, driver.aliases())


def _by_effect(layout: Layout, chosen: Floats, effects: Ints) -> Floats:
    """From the probabilities that a policy gives in each state, those of what the base does."""
    states = np.flatnonzero(layout.allowed)
    rows = np.arange(states.size).repeat(len(layout.actions))
    table = always_idle(layout)
    table[states] = sum_by_effect(layout, rows, effects.ravel(), chosen[states].ravel())
    return table
