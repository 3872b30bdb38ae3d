"""Gather everything that an explanation holds."""

from token_envs.model import Model

from ...adapters import EnvLike, Reading, Table, discount_of, tabulate
from ...planning.advantages import optimum_of
from ...planning.errors import SolverError
from ...planning.markov.mdp import Mdp
from ...planning.outcome import Evaluation, Outcome
from ...planning.solver import discounted, solve_model
from ...policies.origin import heading
from ...policies.policy import Policy, policy_for
from ...support.progress import working
from ..agent_chain import AgentChain
from ..evaluation import averages_of, check_assumed_masks, score_of, table_averages
from ..traps import Trap, find_trap
from .critic import critic_of
from .explanation import Explanation
from .habits import baseline_like, tokens_lost
from .losses import account_for


def explain_sensor(
    model: Model, env: EnvLike, agent: object, reading: Reading, discount: float | None
) -> Explanation:
    """Explain the gap of any agent, seen through `env`, on that environment's `model`."""
    if discount is None:
        discount = discount_of(agent)
    else:
        discount = discounted(model, discount).discount
    seen = tabulate(env, agent, reading, with_attempts=True)
    check_assumed_masks(seen)

    with working(f"explaining {model.layout.size:,} states", show=None):
        optimum = optimum_of(model)
        optimal_policy = _optimal_policy(model)
        optimal_tokens_lost: tuple[float, ...] = ()
        if model.buckets:
            optimal_chain = AgentChain(model, Table(model, optimal_policy.table))
            optimal_tokens_lost = tokens_lost(model, optimal_chain)
        discount_gap = None if discount is None else _discount_gap(model, discount)

        chain = AgentChain(model, seen)
        score = score_of(chain, averages_of(chain), seen.read_as, lambda: optimum.cost)
        account = account_for(model, chain)
        trap = _trap_of(chain, score) if account.has_gap else None
        shares = chain.occupancy.sum(axis=-1)
        attempts = None if seen.attempts is None else float(seen.attempts @ shares.ravel())
        return Explanation(
            score=score,
            losses=account.losses,
            totals=account.totals,
            cause=account.largest_cause(trap),
            baseline=baseline_like(model, chain),
            tokens_lost=tokens_lost(model, chain),
            optimal_tokens_lost=optimal_tokens_lost,
            masked_attempts=attempts,
            discount=discount,
            discount_gap=discount_gap,
            trap=trap,
            critic=critic_of(model, env, agent, reading, shares),
            _title=heading(model),
            _account=account,
            _optimum=optimum,
            _optimal_policy=optimal_policy,
        )


def largest_cause(model: Model, policy: object) -> str | None:
    """`Explanation.cause` alone. None also where the system has no relative values."""
    chain = AgentChain(model, tabulate(model, policy))
    try:
        return account_for(model, chain).largest_cause(_trap_of(chain, averages_of(chain)))
    except SolverError:
        return None


def _optimal_policy(model: Model) -> Policy:
    """Without buckets, it draws among actions that tie in the Lagrangian, to meet the budgets."""
    if model.constrained:
        return solve_model(model).policy
    return policy_for(model, optimum_of(model).actions)


def _trap_of(chain: AgentChain, outcome: Outcome) -> Trap | None:
    mdp = Mdp(chain.model)
    shares = chain.shares.reshape(mdp.shape[::-1]).T
    return find_trap(chain, mdp, mdp.from_table(chain.probabilities), Evaluation(outcome, shares))


def _discount_gap(model: Model, discount: float) -> float:
    if discount == 1:
        return 0.0
    perfect = Table(model, solve_model(discounted(model, discount)).policy.table)
    optimum = optimum_of(model).cost
    return score_of(AgentChain(model, perfect), table_averages(perfect), "", lambda: optimum).gap
