"""Sample a schedule on a fleet of any size."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.fleets.model import Fleet
from token_envs.fleets.sampling import Copies
from token_envs.fleets.vector import FleetVectorEnv
from token_envs.hooks import RESET

from ...planning.bracket import promised
from ...planning.fleets.relaxed import relaxation
from ...planning.outcome import relative_gap
from ...policies.fleets import FleetPolicy
from ...support import stacks
from ...support.limits import SolverError
from ...support.progress import progress_bar, shown
from .. import signs
from ..actors import Predictor, actor_for
from ..estimates import Default, FleetEstimate, t_interval
from ..rig import borrowed
from ..rollouts import Tally
from ..tabulation import agent_of
from .exact import checked_agent
from .ledger import Ledger

# By default: sensors side by side, and their slots in all.
WIDTH, WORK = 2000, 20_000_000
FEWEST_RUNS, FEWEST_SLOTS, REAL_SLOTS = 10, 2000, 5000
MAX_WIDTH = 1_000_000


def effort(env: Any, policy: Any, slots: int, runs: int) -> tuple[int, int]:
    """Lower what was left at its default. Each sensor adds to the precision as a run would."""
    sensors, direct = stacks.fleet_of(env).layout.sensors.size, _is_direct(env, agent_of(policy))
    usual = max(min(WIDTH // sensors, 400), FEWEST_RUNS) if direct else FEWEST_RUNS
    if isinstance(slots, Default):
        slots = min(max(WORK // (sensors * usual), FEWEST_SLOTS), slots if direct else REAL_SLOTS)
    return slots, usual if isinstance(runs, Default) else runs


def sample_fleet(
    env: Any,
    policy: Any,
    streams: Any,
    warmup: int,
    slots: int,
    confidence: float = 0.95,
    deterministic: bool = True,
    returns: str | None = None,
    progress: bool | None = False,
    *,
    frozen: bool = False,
) -> FleetEstimate:
    """One run for each of `streams`. With `frozen`, running statistics stand still."""
    fleet, policy = stacks.fleet_of(env), checked_agent(env, policy)
    try:
        relaxed = relaxation(fleet, progress)
        ledger, bound = Ledger(fleet, relaxed._levelled), relaxed.lower_bound
    except (SolverError, ValueError) as error:
        warnings.warn(f"the bound is unknown: {error}", RuntimeWarning, stacklevel=3)
        ledger, bound = Ledger(fleet, None), math.nan
    if returns is None and _is_direct(env, policy):
        with progress_bar("simulating", streams.size * (warmup + slots), progress) as report:
            costs, sums = _run_policy(ledger, policy, streams, warmup, slots, report)
    else:
        # These cannot be looking into the environment, and are far quicker on a batch.
        if (hasattr(policy, "get_env") or hasattr(policy, "state_dict")) and _is_plain(env):
            width = fleet.layout.sensors.size * fleet.layout.channels
            copies = min(streams.size, -(-MAX_WIDTH // width))
            limit = getattr(getattr(env, "spec", None), "max_episode_steps", None)
            env = FleetVectorEnv(fleet, num_envs=copies, max_episode_steps=limit)
        with (
            progress_bar("simulating", streams.size, progress) as report,
            borrowed(env, policy, frozen=frozen) as stack,
        ):
            actor = actor_for(policy, stack, deterministic, returns)
            rig = FleetTally(ledger, stack, policy, actor.masks, warmup, slots)
            if isinstance(actor, Predictor):
                rig.restart(0)
                signs.check_sampled(rig, actor)
            costs, sums = rig.runs(actor, streams, report if shown(progress) else None)
    *own, rates, capped = sums / (streams.size * slots)
    # Levelling is far the steadier near the index policy, but may not be for a poor schedule.
    steadier = int(costs.std(axis=0).argmin())
    cost, (low, high) = float(costs[:, steadier].mean()), t_interval(costs[:, steadier], confidence)
    rounding = steadier * float(promised(cost))
    return FleetEstimate(
        cost=cost,
        rates=tuple(rates.tolist()),
        at_cap=float(capped.mean()),
        sensor_costs=tuple(own[steadier].tolist()),
        interval=(low - rounding, high + rounding),
        lower_bound=bound,
        gap_to_bound=relative_gap(cost, bound),
    )


def _is_plain(env: Any) -> bool:
    return isinstance(env, Fleet) or stacks.is_bare(env)


def _is_direct(env: Any, policy: Any) -> bool:
    return isinstance(policy, FleetPolicy) and _is_plain(env)


def _run_policy(
    ledger: Ledger,
    policy: FleetPolicy,
    streams: Any,
    warmup: int,
    slots: int,
    report: Callable[[int], None],
) -> tuple[Floats, Floats]:
    """Each run's two mean costs, and the ledger's sums."""
    fleet, (costs, sums) = ledger.fleet, ledger.zeros(streams.size)
    block = -(-MAX_WIDTH // fleet.layout.sensors.size)
    for first in range(0, streams.size, block):
        copies = Copies(fleet, streams[first : first + block].copy())
        draw, everyone = np.random.default_rng(streams[first]), np.ones(len(copies.sent), np.bool_)
        going = np.zeros(everyone.size, np.int64)
        copies.advance(going + RESET)
        for slot in range(warmup + slots):
            cells = policy.layout.cells(copies.values)
            allowed = copies.masks[:, 1:].view(np.bool_) & policy.layout.allowed[cells]
            copies.choose(policy.choose(cells, allowed, going + slot, draw))
            if slot >= warmup:
                known = cells if policy.layout is fleet.layout else None
                costs[first : first + block] += ledger.add(copies, everyone, sums, known)
            copies.advance(going)
            report(first * (warmup + slots) + everyone.size * slot)
    return costs / slots, sums


class FleetTally(Tally):
    """Its totals and visits are a ledger's."""

    def __init__(self, ledger: Ledger, *arguments: Any) -> None:
        self.ledger = ledger
        super().__init__(*arguments)

    def count(self, env: Any, copies: Bools | None, moves: Any) -> Any:
        chosen = np.ones(1, np.bool_) if copies is None else copies
        return self.ledger.add(env.copies, chosen, self.visits)[0 if copies is None else copies]

    def zeros(self) -> tuple[Floats, Floats]:
        return self.ledger.zeros(self.size)
