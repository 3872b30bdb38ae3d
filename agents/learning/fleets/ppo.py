"""PPO with one network for all sensors, which bid for the channels.

The network gives a sensor a bid and a value. Logistic noise is added to each bid, so given the
others' bids, a sensor sends with the chance sigmoid((bid − the bid to beat) / temperature). Its
reward is minus its own weighted cost, less the bid that it displaced. As in any second-price
auction it then does best to bid what an update is worth to it, and the bids are its indices.

Prior knowledge: the fleet's layout, with the weights and the kinds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch.nn.functional import logsigmoid

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.fleets.layout import FleetLayout

from ...policies.fleets import IndexPolicy
from ..batching import layout_of, spread_seed
from ..ppo import one_thread
from .stepping import Auction, Step

MIN_UPDATES, MAX_WIDTH = 200, 30_000
CHUNK = 65_536
CLIP, COOLING, BARRIER = 0.2, 0.1, 0.01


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


class Network(torch.nn.Module):
    """From cells to bids and values. It sees the fields on two scales, and the kind."""

    def __init__(self, layout: FleetLayout, width: int) -> None:
        super().__init__()
        fields = max(len(kind.fields) for kind in layout.kinds)
        self.inputs = torch.zeros(layout.allowed.size, 2, fields)
        for first, kind in zip(layout.first_cells, layout.kinds, strict=False):
            shown = kind.observations()[:, ::-1]  # the ages, which come last, then share an input
            highs = kind.highs[::-1]
            both = np.stack([shown / highs, np.log1p(shown) / np.log1p(highs)], axis=1)
            self.inputs[first : first + kind.size, :, : highs.size] = torch.tensor(4 * both - 2)
        self.kinds = torch.tensor(np.arange(len(layout.kinds)).repeat(np.diff(layout.first_cells)))
        self.first = torch.nn.Linear(2 * fields, width)
        self.shifts, self.gains = (torch.nn.Embedding(len(layout.kinds), width) for _ in range(2))
        self.second, self.last = torch.nn.Linear(width, width), torch.nn.Linear(width, 2)
        for zeroed in (self.gains.weight, self.last.weight, self.last.bias):
            torch.nn.init.zeros_(zeroed)

    def forward(self, cells: Ints) -> torch.Tensor:
        """Each cell is worked out once, however many sensors are in it."""
        present = np.zeros(len(self.kinds), np.bool_)
        present[cells] = True
        distinct = np.flatnonzero(present)
        parts = [self._rows(distinct[at : at + CHUNK]) for at in range(0, distinct.size, CHUNK)]
        return torch.cat(parts).index_select(0, torch.tensor(distinct.searchsorted(cells.ravel())))

    def _rows(self, cells: Ints) -> torch.Tensor:
        kinds = self.kinds[cells]
        hidden = torch.relu(self.first(self.inputs[cells].flatten(1)) + self.shifts(kinds))
        rows: torch.Tensor = self.last(torch.relu(self.second(hidden)) * (1 + self.gains(kinds)))
        return rows

    @torch.no_grad()
    def table(self) -> Floats:
        """A row of bids, and a row of values."""
        return np.array(self(np.arange(len(self.kinds))).T.numpy(), np.float64)


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[IndexPolicy]:
    layout, total, draw = layout_of(env), checkpoints[-1], np.random.default_rng(seed)
    most = min(settings.copies, MAX_WIDTH // layout.sensors.size)
    copies = max(min(total // (MIN_UPDATES * settings.rollout), most), 1)
    with torch.random.fork_rng([]), one_thread():
        torch.manual_seed(spread_seed(seed))
        network = Network(layout, settings.width)
        bids, values = network.table()
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    auction, scale, taken = Auction(env, copies, seed), Scale(layout), 0
    for checkpoint in checkpoints:
        with one_thread():
            while taken + copies * settings.rollout <= checkpoint:
                left = 1 - taken / total
                heat = settings.temperature * COOLING ** (1 - left)
                optimiser.param_groups[0]["lr"] = settings.learning_rate * left
                noise = draw.logistic(0, heat, (settings.rollout, *auction.cells.shape))
                steps = [auction.step(bids[auction.cells] + each) for each in noise]
                rollout = Step(*map(np.array, zip(*steps, strict=True)))
                advantages = _advantages(rollout, scale.rewards(rollout), values, settings)
                for _ in range(settings.batches):
                    some = draw.integers(advantages.size, size=settings.batch_size)
                    optimiser.zero_grad()
                    _loss(
                        network, layout, rollout, advantages, (bids, values), heat, some
                    ).backward()
                    torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
                    optimiser.step()
                (bids, values), taken = network.table(), taken + copies * settings.rollout
        yield IndexPolicy(layout, layout.by_kind(bids))


class Scale:
    """Measures in the mean cost of a sensor between two updates, and centres each kind."""

    def __init__(self, layout: FleetLayout) -> None:
        self.layout, self.unit = layout, 0.0

    def rewards(self, rollout: Step) -> Floats:
        layout = self.layout
        costs = rollout.costs * layout.weights[layout.sensors]
        wait = 1 / max(rollout.sent.mean(), 0.1 * min(layout.channels / layout.sensors.size, 1))
        size = costs.std() * wait
        self.unit += (size - self.unit) * (0.05 if self.unit else 1)
        rewards = -costs / (self.unit or 1) - rollout.sent * rollout.rivals
        means = np.bincount(layout.sensors, rewards.mean(axis=(0, 1))) / layout.counts
        return np.asarray(rewards - means[layout.sensors])


def _advantages(rollout: Step, rewards: Floats, values: Floats, settings: Settings) -> Floats:
    errors = rewards + settings.discount * values[rollout.following] - values[rollout.cells]
    later: Any = 0
    for error, real in zip(errors[::-1], rollout.real[::-1], strict=True):
        later = error[:] = (error + settings.discount * settings.gae_lambda * later) * real[:, None]
    return errors


def _loss(
    network: Network,
    layout: FleetLayout,
    rollout: Step,
    advantages: Floats,
    before: tuple[Floats, Floats],
    heat: float,
    some: Ints,
) -> Any:
    cells = rollout.cells.take(some)
    columns = rollout.sent.take(some), rollout.rivals.take(some), advantages.take(some)
    free = layout.allowed[cells] & rollout.real.take(some // layout.sensors.size)
    rows = np.array([*columns, free, *(table[cells] for table in before)], np.float32)
    sent, rivals, advantage, chose, old_bids, old_values = torch.from_numpy(rows)
    bids, values = network(cells).T
    logits, sign = (bids - rivals) / heat, 2 * sent - 1
    ratio = (logsigmoid(sign * logits) - logsigmoid(sign * (old_bids - rivals) / heat)).exp()
    gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
    idling = logsigmoid(-logits)
    entropy = -idling - logits * logits.sigmoid()
    # The entropy has no slope once a choice is certain, and a sensor that had given up spending its
    # last token would never try again.
    entropy = entropy + BARRIER * (logits + 2 * idling)
    return ((values - old_values - advantage) ** 2 / 2 - chose * (gain + heat * entropy)).mean()
