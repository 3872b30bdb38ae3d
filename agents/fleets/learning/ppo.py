"""PPO (Schulman et al., 2017) with one network for all sensors, which bid for the channels.

The network gives a sensor a bid and a value. Logistic noise is added to each bid, so given the
others' bids, a sensor sends with probability sigmoid((bid − the bid to beat) / temperature). Its
reward is minus its own weighted cost, less the bid that it displaced. As in any second-price
auction it then does best to bid what an update is worth to it, and the bids are its indices.

Prior knowledge: the fleet's layout, with the weights and the kinds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from token_envs import checks
from token_envs.arrays import Env, Floats, Ints
from token_envs.fleets.layout import FleetLayout

from ...adapters.isolation.torch_draws import DrawsFrom
from ...learning.environments import spread_seed
from ...learning.isolation import one_torch_thread
from ...learning.ppo import features
from ...policies.fleets.schedules import IndexPolicy
from .auction import Auction, Transitions, fleet_layout_of

MIN_UPDATES = 200
MAX_WIDTH = 30_000  # sensors side by side
CHUNK = 65_536  # cells in one pass through the network
CLIP_RANGE = 0.2
MAX_GRADIENT_NORM = 0.5
FINAL_TEMPERATURE = 0.1  # as a share of the first
LOG_BARRIER = 0.01
UNIT_STEP_SIZE = 0.05


@dataclass(frozen=True)
class Settings:
    """PPO's settings on a fleet.

    Attributes:
        copies: Fleets run side by side. Short runs use fewer, so as to update often enough.
        rollout: Steps of each copy between updates.
        batch_size: Sensors' steps in each gradient step, drawn from the rollout.
        batches: Gradient steps to an update.
        learning_rate: It falls linearly to zero over the run.
        discount: Close to 1, because the objective is an average. The rewards are centred.
        gae_lambda: The λ of the advantage estimate.
        temperature: The noise in the bids, and the weight of the entropy bonus, as a share of the
            mean cost of a sensor between two updates. It falls to a tenth over the run.
        width: Units in each of the two hidden layers.
    """

    copies: int = 128
    rollout: int = 16
    batch_size: int = 8192
    batches: int = 2
    learning_rate: float = 0.01
    discount: float = 0.999
    gae_lambda: float = 0.8
    temperature: float = 0.3
    width: int = 64

    def __post_init__(self) -> None:
        for name in ("copies", "rollout", "batch_size", "batches", "width"):
            checks.integer(name, getattr(self, name), 1)
        for name in ("learning_rate", "temperature"):
            checks.positive(name, getattr(self, name))
        for name in ("discount", "gae_lambda"):
            checks.probability(name, getattr(self, name))


def learn(
    env: Env, checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[IndexPolicy]:
    """Yield the schedule at each checkpoint."""
    layout = fleet_layout_of(env)
    rng = np.random.default_rng(seed)
    total_steps = checkpoints[-1]
    most_copies = min(settings.copies, MAX_WIDTH // layout.sensors.size)
    copies = max(min(total_steps // (MIN_UPDATES * settings.rollout), most_copies), 1)
    steps_per_update = copies * settings.rollout

    with DrawsFrom(torch.Generator().manual_seed(spread_seed(seed))), one_torch_thread():
        network = Network(layout, settings.width)
        outputs = network.table()
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    auction = Auction(env, copies, seed)
    reward_scaler = RewardScaler(layout)

    steps = 0
    for checkpoint in checkpoints:
        with one_torch_thread():
            while steps + steps_per_update <= checkpoint:
                share_left = 1 - steps / total_steps
                temperature = settings.temperature * FINAL_TEMPERATURE ** (1 - share_left)
                optimiser.param_groups[0]["lr"] = settings.learning_rate * share_left

                noise = rng.logistic(0, temperature, (settings.rollout, *auction.cells.shape))
                rollout = _collect_rollout(auction, outputs.bids, noise)
                rewards = reward_scaler.rewards(rollout)
                advantages = _advantages(rollout, rewards, outputs.values, settings)

                for _ in range(settings.batches):
                    rows = rng.integers(advantages.size, size=settings.batch_size)
                    batch = _minibatch(layout, rollout, advantages, outputs, rows)
                    optimiser.zero_grad()
                    loss = _loss(network, batch, temperature)
                    loss.backward()  # type: ignore[no-untyped-call]
                    torch.nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT_NORM)
                    optimiser.step()
                outputs = network.table()
                steps += steps_per_update
        yield IndexPolicy(layout, layout.by_kind(outputs.bids))


class Outputs(NamedTuple):
    """The network's outputs for every cell."""

    bids: Floats
    values: Floats


class Minibatch(NamedTuple):
    """Some steps of single sensors."""

    cells: Ints
    sent: torch.Tensor
    bids_to_beat: torch.Tensor
    advantages: torch.Tensor
    had_choice: torch.Tensor
    old_bids: torch.Tensor
    old_values: torch.Tensor


class Network(torch.nn.Module):
    """From a cell to a bid and a value. The sensor's kind shifts one layer and scales the other."""

    def __init__(self, layout: FleetLayout, width: int) -> None:
        super().__init__()
        n_kinds = len(layout.kinds)
        self.inputs = _features_by_cell(layout)
        self.kinds = torch.tensor(np.arange(n_kinds).repeat(np.diff(layout.first_cells)))
        self.first = torch.nn.Linear(self.inputs.shape[1], width)
        self.shifts = torch.nn.Embedding(n_kinds, width)
        self.scales = torch.nn.Embedding(n_kinds, width)
        self.second = torch.nn.Linear(width, width)
        self.last = torch.nn.Linear(width, 2)
        for parameter in (self.scales.weight, self.last.weight, self.last.bias):
            torch.nn.init.zeros_(parameter)

    def forward(self, cells: Ints) -> torch.Tensor:
        """A row of (bid, value) for each cell. A cell that repeats is worked out once."""
        is_present = np.zeros(len(self.kinds), np.bool_)
        is_present[cells] = True
        distinct = np.flatnonzero(is_present)
        firsts = range(0, distinct.size, CHUNK)
        rows = torch.cat([self._rows(distinct[first : first + CHUNK]) for first in firsts])
        return rows.index_select(0, torch.tensor(distinct.searchsorted(cells.ravel())))

    @torch.no_grad()
    def table(self) -> Outputs:
        rows = self(np.arange(len(self.kinds))).numpy()
        bids, values = np.array(rows.T, np.float64)
        return Outputs(bids, values)

    def _rows(self, cells: Ints) -> torch.Tensor:
        kinds = self.kinds[cells]
        hidden = torch.relu(self.first(self.inputs[cells]) + self.shifts(kinds))
        hidden = torch.relu(self.second(hidden)) * (1 + self.scales(kinds))
        rows: torch.Tensor = self.last(hidden)
        return rows


def _features_by_cell(layout: FleetLayout) -> torch.Tensor:
    """Each field on a linear and a logarithmic scale, with zeros for those that a kind lacks."""
    most_fields = max(len(kind.fields) for kind in layout.kinds)
    tables = []
    for kind in layout.kinds:
        # The fields are reversed so that the ages, which come last, share an input.
        own = features(np.flip(kind.observations(), axis=1), np.flip(kind.highs))
        table = np.zeros((kind.size, 2, most_fields), np.float32)
        table[..., : len(kind.fields)] = own.reshape(kind.size, 2, -1)
        tables.append(table.reshape(kind.size, -1))
    return torch.from_numpy(np.concatenate(tables))


class RewardScaler:
    """Gives rewards in units of a sensor's cost between two updates, centred for each kind."""

    def __init__(self, layout: FleetLayout) -> None:
        self.layout = layout
        self.unit = 0.0

    def rewards(self, rollout: Transitions) -> Floats:
        layout = self.layout
        costs = rollout.costs * layout.weights[layout.sensors]
        lowest_rate = 0.1 * min(layout.channels / layout.sensors.size, 1)
        slots_between_updates = 1 / max(rollout.sent.mean(), lowest_rate)
        newest_unit = costs.std() * slots_between_updates
        step_size = UNIT_STEP_SIZE if self.unit else 1
        self.unit += (newest_unit - self.unit) * step_size

        payments = rollout.sent * rollout.bids_to_beat
        rewards = -costs / (self.unit or 1) - payments
        kind_means = np.bincount(layout.sensors, rewards.mean(axis=(0, 1))) / layout.counts
        return np.asarray(rewards - kind_means[layout.sensors])


def _collect_rollout(auction: Auction, bids: Floats, noise: Floats) -> Transitions:
    """One step for each row of `noise`."""
    steps = [auction.step(bids[auction.cells] + row) for row in noise]
    return Transitions(*map(np.array, zip(*steps, strict=True)))


def _advantages(
    rollout: Transitions, rewards: Floats, values: Floats, settings: Settings
) -> Floats:
    """Generalised advantage estimation (Schulman et al., 2016): A(t) = δ(t) + γ λ A(t + 1)."""
    deltas = rewards + settings.discount * values[rollout.next_cells] - values[rollout.cells]
    decay = settings.discount * settings.gae_lambda
    advantages = np.zeros(deltas.shape)
    later = np.zeros(deltas.shape[1:])
    for t in reversed(range(len(deltas))):
        advantages[t] = (deltas[t] + decay * later) * rollout.is_real[t, :, None]
        later = advantages[t]
    return advantages


def _minibatch(
    layout: FleetLayout, rollout: Transitions, advantages: Floats, old: Outputs, rows: Ints
) -> Minibatch:
    """The sensors' steps with these flat positions in the rollout."""
    cells = rollout.cells.take(rows)
    is_real = rollout.is_real.take(rows // layout.sensors.size)
    columns = [
        rollout.sent.take(rows),
        rollout.bids_to_beat.take(rows),
        advantages.take(rows),
        layout.allowed[cells] & is_real,
        old.bids[cells],
        old.values[cells],
    ]
    return Minibatch(cells, *torch.from_numpy(np.array(columns, np.float32)))


def _loss(network: Network, batch: Minibatch, temperature: float) -> torch.Tensor:
    """The value loss, less the clipped surrogate objective and the entropy bonus."""
    bids, values = network(batch.cells).T
    logits = (bids - batch.bids_to_beat) / temperature
    sign = 2 * batch.sent - 1
    log_probability = logsigmoid(sign * logits)
    old_log_probability = logsigmoid(sign * (batch.old_bids - batch.bids_to_beat) / temperature)
    ratio = (log_probability - old_log_probability).exp()
    unclipped = ratio * batch.advantages
    clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE) * batch.advantages
    surrogate = torch.minimum(unclipped, clipped)

    log_p_idle = logsigmoid(-logits)
    entropy = -log_p_idle - logits * logits.sigmoid()
    # The entropy has no slope once a choice is certain, and a sensor that had given up spending its
    # last token would never try again. The barrier log p(send) + log p(idle) keeps a slope.
    bonus = entropy + LOG_BARRIER * (logits + 2 * log_p_idle)

    value_loss = (values - batch.old_values - batch.advantages) ** 2 / 2
    objective = batch.had_choice * (surrogate + temperature * bonus)
    loss: torch.Tensor = (value_loss - objective).mean()
    return loss
