"""The caveats of a policy's own averages: of its caps, its budgets and its restarts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from token_envs.arrays import Floats
from token_envs.system import System

from ...support.caveats import FIGURE, Caveat, Caveats, as_percent
from ...support.threads import serial_blas
from ..errors import SolverError
from .averages import Outcome, excess_shares
from .cap_bias import CapBias, cap_biases
from .chain import Chain

LISTED = 0.01  # a bias above this share of the cost, or of a budget, is a caveat
WARNED = 0.05
NO_TIME = 1e-9  # a smaller share of time is rounding
NO_COST = 1e-6  # and so is a smaller share of the cost, in so little time
SAMPLED_TIME = 1e-3  # where no chain is at hand, a smaller share of time is not worth a caveat
OPTIMUM = "the optimal policy"

Averages = TypeVar("Averages", bound=Outcome)


@serial_blas()
def with_cap_bias(
    outcome: Averages, chain: Chain, state_occupancy: Floats | None, subject: str = "the policy"
) -> Averages:
    """The averages of a chain, with their `cap_bias` and its caveats."""
    system = chain.model.system
    if not system._caps or state_occupancy is None:
        return outcome
    biases = _biases(chain, state_occupancy.ravel(), outcome)
    bias = _total([each.amounts[0] for each in biases])
    advice = advice_on_caps(system, chain._origin["parameters"])
    caveats = [
        *_of_cost(outcome, biases, bias, subject, advice),
        *_of_budgets(outcome, system, biases, state_occupancy, chain, subject, advice),
    ]
    cap_bias = None if math.isnan(bias) else bias
    return replace(outcome, cap_bias=cap_bias, caveats=(*outcome.caveats, *caveats))


def _biases(chain: Chain, state_occupancy: Floats, outcome: Outcome) -> list[CapBias]:
    """A bias that is unknown counts as none where no time is spent."""
    system = chain.model.system
    try:
        biases = cap_biases(chain, state_occupancy)
    except SolverError:  # the averages are right, even if this is too much work
        biases = [CapBias(cap, np.full(1 + len(system.budgets), np.nan)) for cap in system._caps]
    for bias in biases:
        is_cheap = abs(bias.cost_there) <= NO_COST * abs(outcome.cost)
        if outcome.at_caps[bias.cap.field] <= NO_TIME and is_cheap:
            bias.amounts[np.isnan(bias.amounts)] = 0
    return biases


def _total(amounts: Sequence[float]) -> float:
    return math.inf if math.inf in amounts else float(sum(amounts))


def _of_cost(
    outcome: Outcome, biases: list[CapBias], bias: float, subject: str, advice: str
) -> Iterator[Caveat]:
    size = abs(outcome.cost)
    stuck = [each for each in biases if each.is_for_ever]
    if not (stuck or math.isnan(bias) or bias > LISTED * size):
        return
    # Name the caps that hide a tenth as much as the worst, or an unknown amount.
    worst = np.nanmax([0, *(each.amounts[0] for each in biases)])
    culprits = [
        b for b in biases if b.is_for_ever or (b.amounts[0] and not b.amounts[0] < worst / 10)
    ]
    time = _time_at(outcome, culprits)
    if stuck:
        time += ", where it can stay for ever"
    caps = _caps_named(culprits)

    share = None
    if math.isnan(bias):
        effect = "which holds its cost down by an amount that the tables cannot tell"
        footnote = f"Time is spent at {caps}, which holds the cost down by an unknown amount."
        is_grave = any(
            outcome.at_caps[each.cap.field] > LISTED or each.cost_there > WARNED * size
            for each in culprits
        )
    elif math.isinf(bias):
        effect = "and with no cap its cost would have no bound"
        footnote = f"Without {caps}, the cost would have no bound."
        is_grave = True
    else:
        share = bias / size if size else None
        effect = f"and with no cap would cost {bias:.3g} more"
        effect += "" if share is None else f", which is {as_percent(share)}"
        footnote = f"Without {caps}, the cost would be higher by {FIGURE}."
        is_grave = bias > WARNED * size
    text = f"{subject} spends {time}, {effect}; {advice}"
    yield Caveat("cap", text, footnote, share, is_grave or bool(stuck))


def _of_budgets(
    outcome: Outcome,
    system: System,
    biases: list[CapBias],
    state_occupancy: Floats,
    chain: Chain,
    subject: str,
    advice: str,
) -> Iterator[Caveat]:
    for k, name in enumerate(system.budgets):
        culprits = [each for each in biases if each.amounts[1 + k]]
        if not culprits:
            continue
        pairs, _ = chain.pairs_in(np.flatnonzero(system.applies[k]))
        slots = float(state_occupancy.ravel()[pairs].sum())
        if not slots:  # the budget never applies
            continue
        spend = outcome.rates[k] + _total([each.amounts[1 + k] for each in culprits]) / slots
        allowed = float(system.rates[k])
        share = (spend - allowed) / (abs(allowed) or 1)
        if share <= LISTED:
            continue

        caps = _caps_named(culprits)
        if math.isnan(share):
            effect = f"which holds down its spending of budget {name}, by an unknown amount"
            footnote = f"Without {caps}, budget {name} might be missed."
            share = max(outcome.at_caps[each.cap.field] for each in culprits)
        elif math.isinf(share):
            effect = f"and with no cap would miss budget {name} without bound"
            footnote = f"Without {caps}, budget {name} would be missed without bound."
        else:
            effect = (
                f"and with no cap would spend {spend:.4g} of budget {name}, which allows "
                f"{allowed:.4g}, and so miss it by {as_percent(share)}"
            )
            footnote = f"Without {caps}, budget {name} would be missed by {FIGURE}."
        text = f"{subject} spends {_time_at(outcome, culprits)}, {effect}; {advice}"
        yield Caveat("cap", text, footnote, share, is_grave=share > WARNED)


def _time_at(outcome: Outcome, biases: list[CapBias]) -> str:
    values: dict[str, list[str]] = {}
    for each in biases:
        values.setdefault(each.cap.field, []).append(str(each.cap.value))
    return " and ".join(
        f"{as_percent(outcome.at_caps[name])} of its time at the {name} cap of {' or '.join(ends)}"
        for name, ends in values.items()
    )


def _caps_named(biases: list[CapBias]) -> str:
    return f"the cap on {' and '.join(dict.fromkeys(each.cap.field for each in biases))}"


def advice_on_caps(system: System, parameters: Mapping[str, object]) -> str:
    """What to do about a system's caps."""
    knob = "delta_max" if "delta_max" in parameters else f"the range of {', '.join(system.capped)}"
    advice = f"raise {knob}, or call solve_uncapped"
    if system._declared_caps is None:
        advice += ". If the limit is real, give the System capped=()"
    return advice


def time_at_caps(at_caps: Mapping[str, float], subject: str, advice: str) -> Caveats:
    """Where the bias is not measured, the time at each cap is the caveat."""
    return tuple(
        Caveat(
            "cap",
            f"{subject} spends {as_percent(time)} of its time at the {name} cap, which holds its "
            f"cost down by an amount that was not measured; {advice}",
            f"The cap on {name} holds the cost down: {FIGURE} of the time is spent there.",
            time,
            is_grave=time > WARNED,
        )
        for name, time in at_caps.items()
        if time > SAMPLED_TIME
    )


def overspent(system: System, rates: Sequence[float], share: float) -> Caveats:
    """The caveat of a policy that passes a budget by this share, if it does."""
    if not share:
        return ()
    k = int(excess_shares(system, rates).argmax())
    text = (
        f"the policy spends {rates[k]:.4g} per slot of budget {system.budgets[k]}, which allows "
        f"{system.rates[k]:.4g}, and so overspends by {as_percent(share)}; compare its cost only "
        "with those of policies that spend as much, or give it a bucket"
    )
    footnote = f"It overspends a budget by {FIGURE}, which may lower its cost."
    return (Caveat("overspent", text, footnote, share, is_grave=True),)


def restarts(system: System) -> Caveats:
    """The caveat of a long-run cost, if the system's episodes end."""
    if system._episodes is None:
        return ()
    limit = system._episodes.time_limit
    advice = "horizon= or discount=" if limit is None else f"horizon={limit}, its time limit"
    text = (
        "the environment restarts whenever an episode terminates, and the cost is per step, with "
        f"no time limit; for the return of one episode, pass {advice}"
    )
    footnote = "Episodes restart when they terminate, and the cost is per step."
    return (Caveat("episodic", text, footnote),)
