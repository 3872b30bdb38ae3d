"""Write a tuned rule, a deterministic policy or a controller as a self-contained C99 header."""

from pathlib import Path

from jinja2 import UndefinedError

from ...policies.controller import Controller, NumberedController
from ...policies.policy import Policy
from ...support.files import PathLike, write_text
from ..rules.tuned.rule import SendingRule
from .policy_header import policy_header
from .rule_header import rule_header
from .templating import identifier


def export_c(
    policy: Policy | Controller | SendingRule, path: PathLike, name: str | None = None
) -> str:
    """Write a policy as a C99 header that needs no allocation.

    Args:
        policy: A rule from `tune`, or a deterministic policy, solved, learned or fitted. Or a
            `Controller` that was solved, learned or loaded, which may be random.
        path: The header to write.
        name: The prefix of its identifiers. By default, the file's name.

    Returns:
        The prefix, as cleaned for C.

    Raises:
        ValueError: If a `Policy` that sees every field is randomised, or its `origin` is damaged.
        OSError: If the file cannot be written.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import export_c, solve
        >>> export_c(solve(gym.make("token_envs:TokenAoII-v0")).policy, "sender.h")
        'sender'
    """
    policy = getattr(policy, "policy", policy)
    prefix = identifier(name or Path(path).stem).lower()
    if not prefix[:1].isalpha():
        prefix = f"rule_{prefix}"
    if isinstance(policy, SendingRule):
        write_text(path, rule_header(policy, prefix))
        return prefix

    if not isinstance(policy, Policy | NumberedController):
        advice = "; save it, and export what is loaded" if isinstance(policy, Controller) else ""
        raise ValueError(
            f"only the Policy of one sensor, or a controller's table, can be exported, got "
            f"{policy!r}{advice}"
        )
    if policy.layout.idle != 0:
        raise ValueError("a sender's action 0 must idle, and this policy's does not")
    if isinstance(policy, Policy) and not (policy.deterministic or policy.origin.get("hidden")):
        raise ValueError(
            "only a deterministic policy can be exported, and this one is randomised; solve with "
            "a b_max of at least 1"
        )
    try:
        text = policy_header(policy, prefix)
    except (LookupError, TypeError, AttributeError, UndefinedError) as error:
        raise ValueError(f"the policy's origin is incomplete or damaged: {error!r}") from None
    write_text(path, text)
    return prefix
