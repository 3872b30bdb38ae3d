"""An explanation in plain sentences, the largest cause first."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from html import escape

from ...planning.chains.averages import relative_gap
from ...support.caveats import as_lines
from ...support.files import Document
from ...support.text import percent
from .critic import Critic
from .findings import Findings, costliest_mistakes
from .losses import CAUSES

MISTAKES_SHOWN = 5
WORTH_SAYING = 5e-4  # a share


def as_text(why: Findings, n_mistakes: int = MISTAKES_SHOWN) -> str:
    """One finding to a line, and then the costliest mistakes and the caveats."""
    lines = list(sentences(why))
    mistakes = costliest_mistakes(why, n_mistakes)
    if mistakes:
        lines += ["", str(mistakes)]
    if why.caveats:
        lines += ["", *as_lines(why.caveats)]
    return "\n".join(lines)


def as_html(why: Findings) -> str:
    """The same for a notebook."""
    headline, *findings = map(escape, sentences(why))
    items = "".join(f"<li>{finding}</li>" for finding in findings)
    mistakes = costliest_mistakes(why, MISTAKES_SHOWN)
    table = mistakes._repr_html_() if mistakes else ""
    caveats = "".join(f"<p>{escape(line)}</p>" for line in as_lines(why.caveats))
    return f"<p><strong>{headline}</strong></p><ul>{items}</ul>{table}{caveats}"


def as_document(why: Findings, n_mistakes: int) -> Document:
    """Everything but the tables by state, for JSON."""
    trap = None
    if why.trap is not None:
        trap = {name: value for name, value in vars(why.trap).items() if name[0] != "_"}
    return vars(why.score) | {
        "absolute_gap": why.score.absolute_gap,
        **(
            {} if why.score.episode_return is None else {"episode_return": why.score.episode_return}
        ),
        **({"unavoidable": why.unavoidable} if why.score._chain.model.system.hidden else {}),
        "cause": why.cause,
        "totals": why.totals,
        "mistakes": [asdict(mistake) for mistake in costliest_mistakes(why, n_mistakes)],
        "baseline": why.baseline,
        "tokens_lost": why.tokens_lost,
        "optimal_tokens_lost": why.optimal_tokens_lost,
        "masked_attempts": why.masked_attempts,
        "discount": why.discount,
        "discount_gap": why.discount_gap,
        "trap": trap,
        "critic": why.critic and asdict(why.critic),
        "report": list(sentences(why)),
    }


def sentences(why: Findings) -> Iterator[str]:
    """The headline, the causes by their size, and then what may lie behind them."""
    yield _headline(why)
    yield from _unavoidable(why)
    yield from _overspending(why)
    if why.cause == "trap":
        yield f"It {why.trap}."
    yield from _causes(why)
    if why.trap is not None and why.cause != "trap":
        yield f"It {why.trap}."

    if why.baseline:
        yield f"It acts as the {why.baseline} baseline does, wherever it goes."
    if why.masked_attempts:
        effect = "which is replaced" if why.score.policy.layout.idle is None else "and so idles"
        yield f"It picks a masked action, {effect}, in {percent(why.masked_attempts)} of slots."
    yield from _lost_tokens(why)
    if why.critic is not None:
        yield from _critic(why.critic)
    if why.discount_gap is not None:
        learner = f"A perfect learner with the discount {why.discount:g}"
        if math.isinf(why.discount_gap) and why.score.optimum:
            yield f"{learner} would overspend in the long run."
        else:
            yield f"{learner} would have a gap of {why.discount_gap:z.2%}."


def _headline(why: Findings) -> str:
    score = why.score
    horizon = score._chain.horizon
    if horizon is not None and score.feasible:
        returns = f"a return of {score.episode_return:z.6g} in {horizon:,} slots"
        if why.cause is None:
            return f"The agent is optimal, with {returns}."
        gap = f": a gap of {score.gap:.2%}" if score.optimum else ""
        return f"The agent has {returns}, and the optimum {-score.optimum * horizon:z.6g}{gap}."
    if score._chain.model.system.hidden and score.feasible:
        if why.cause is None:
            return f"The agent costs {score.cost:.6g}, and none is known that costs less."
        gap = " to ".join(dict.fromkeys(f"{gap:.2%}" for gap in score.gap_bounds))
        return f"The agent costs {score.cost:.6g}: {gap} above the best that is shown the same."
    if why.cause is None:
        return f"The agent is optimal, at a cost of {score.cost:.6g}."
    if not score.feasible:
        return (
            f"The agent overspends. It costs {score.cost:.6g}, and the optimum {score.optimum:.6g}."
        )
    if score.optimum == 0:
        return f"The agent costs {score.cost:.6g}, and the optimum nothing."
    return (
        f"The agent costs {score.cost:.6g}, which is {score.gap:.2%} above the optimum of "
        f"{score.optimum:.6g}."
    )


def _unavoidable(why: Findings) -> Iterator[str]:
    hidden = " and ".join(why.score._chain.model.system.hidden)
    if hidden:
        amount = " to ".join(dict.fromkeys(f"{end:.4g}" for end in why.unavoidable))
        yield f"Not seeing {hidden} costs any agent {amount} per slot, which is no part of the gap."


def _overspending(why: Findings) -> Iterator[str]:
    score = why.score
    if score.feasible:
        return
    system = score._chain.model.system
    budgets = zip(system.budgets, score.rates, system.rates, why._account.budget_terms, strict=True)
    for name, rate, allowed, term in budgets:
        if rate > allowed:
            yield (
                f"It spends {rate:.4g} per slot of budget {name}, which allows {allowed:.4g}. At "
                f"the optimal multiplier, that excess is worth {-term:z.4g} per slot."
            )
    if score.optimum:
        gap = relative_gap(score.optimum + why._account.whole, score.optimum)
        yield f"Charged for that, its gap is {gap:z.2%}."


def _causes(why: Findings) -> Iterator[str]:
    if not why._account.has_gap:
        return
    for kind, loss in sorted(why.totals.items(), key=lambda item: -item[1]):
        share = loss / why._account.whole
        if share >= WORTH_SAYING and kind in CAUSES:
            cause = CAUSES[kind].capitalize()
            horizon = why.score._chain.horizon
            amount = f"{loss * horizon:.4g} an episode" if horizon else f"{loss:.4g} per slot"
            yield f"{cause} costs {amount}: {percent(share)} of the gap."


def _lost_tokens(why: Findings) -> Iterator[str]:
    buckets = list(why.score.policy.layout.fields)[: len(why.tokens_lost)]
    for name, own, best in zip(buckets, why.tokens_lost, why.optimal_tokens_lost, strict=True):
        if max(own, best) >= WORTH_SAYING:
            yield f"It loses {own:.1%} of its {name} to a full bucket, and the optimum {best:.1%}."


def _critic(critic: Critic) -> Iterator[str]:
    if critic.rescaled:
        yield (
            f"Its rewards were rescaled, so its {critic.kind} cannot be compared with the exact "
            "values."
        )
        return
    yield (
        f"Its {critic.kind} has an error of {critic.error:.3g}, where the exact values average "
        f"{critic.mean:.3g}."
    )
    yield (
        f"Without its bias the error is {critic.spread_error:.3g}, and a constant's would be "
        f"{critic.spread:.3g}."
    )
    if critic.rescaled is None:
        yield "That means nothing if its VecNormalize rescaled the rewards in training."
