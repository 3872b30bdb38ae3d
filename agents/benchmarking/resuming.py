"""Decide whether a folder's finished runs may stand for the agents and the tasks as they now are.

A run whose agent or task has changed is refused. One that cannot be shown to be unchanged is kept,
with a warning. So is one of an earlier release's learner, which the user cannot bring back.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from token_envs.arrays import Env

from ..adapters.environments.loading import resolve
from ..adapters.environments.stacks import is_fleet, problem_of
from ..learning.registry import LEARNERS
from ..support.errors import warn
from ..support.files import Document
from .evidence import Evidence, agent_evidence, task_evidence
from .fingerprints import changed_parts, fingerprint
from .learner_code import brought_up_to_date, learner_fingerprint
from .records import VERSION
from .report import describe_runs
from .runs import AgentSource

CHANGES_NAMED = 5
VOUCH = "accept_changes=True (--accept-changes)"


class Provenance:
    """What is known of each agent and each task now.

    Args:
        by_name: Whether the tasks were given by their names, and so have no wrappers.
    """

    def __init__(
        self, sources: Mapping[str, AgentSource], envs: Mapping[str, Env], by_name: bool
    ) -> None:
        self._sources = sources
        self._by_name = by_name
        self._tasks = {task: task_evidence(env) for task, env in envs.items()}
        self._agents: dict[str, Evidence] = {}  # the user's own
        self._fingerprints: dict[tuple[str, str], dict[str, str]] = {}  # by task and agent
        for agent, source in sources.items():
            own = {}  # a baseline never changes
            if not isinstance(source, str) or ":" in source:
                own = fingerprint(resolve(source))
                self._agents[agent] = agent_evidence(resolve(source))
            for task, env in envs.items():
                if isinstance(source, str) and source in LEARNERS:
                    own = learner_fingerprint(source, for_fleet=is_fleet(problem_of(env)))
                self._fingerprints[task, agent] = own

    def record(self, task: str, agent: str) -> Document:
        """What a new run stores."""
        evidence = {
            kind: {"first": each.first, "now": each.now}
            for kind, each in self._evidence(task, agent).items()
        }
        return {"fingerprint": self._fingerprints[task, agent], "evidence": evidence}

    def check(self, folder: Path, finished: list[Document]) -> None:
        """Refuse the runs if any has changed, and warn once of all that are in doubt."""
        in_doubt = defaultdict(list)
        for cell in finished:
            self._refuse_changes(folder, cell)
            doubts = "; ".join(self._doubts(cell))
            if doubts:
                in_doubt[doubts].append((cell["task"], cell["agent"], cell["seed"]))
        if in_doubt:
            groups = " ".join(f"{describe_runs(runs)}: {why}." for why, runs in in_doubt.items())
            warn(
                f"runs in {folder} were reused, and cannot be shown to be up to date. {groups} "
                f"Choose another folder to make them again, or vouch for them with {VOUCH}"
            )

    def _evidence(self, task: str, agent: str) -> dict[str, Evidence]:
        own = {"agent": self._agents[agent]} if agent in self._agents else {}
        return own | {"task": self._tasks[task]}

    def _refuse_changes(self, folder: Path, cell: Document) -> None:
        task, agent = cell["task"], cell["agent"]
        pairs = []
        if cell.get("fingerprint") and not self._is_of_earlier_learner(cell):
            stored = brought_up_to_date(cell["fingerprint"])
            pairs.append(("agent", stored, self._fingerprints[task, agent]))
        for kind, evidence in self._evidence(task, agent).items():
            stored = cell.get("evidence", {}).get(kind)
            # An object that was edited in place, and then for good, is as that run found it.
            if stored is not None and stored["now"] != evidence.now:
                pairs.append((kind, stored["first"], evidence.first))

        for kind, before, now in pairs:
            changed = changed_parts(before, now)
            if changed:
                raise ValueError(
                    f"{kind} {cell[kind]} has changed since its runs in {folder}: "
                    f"{_named(changed)}. Choose another folder, or keep those runs with {VOUCH}"
                )

    def _is_of_earlier_learner(self, cell: Document) -> bool:
        """Whether a release has since changed the built-in learner that made this run."""
        task, agent = cell["task"], cell["agent"]
        if cell["version"] == VERSION or agent in self._agents:
            return False
        stored = brought_up_to_date(cell.get("fingerprint", {}))
        is_same_learner = any(part.endswith(f".{self._sources[agent]}") for part in stored)
        return is_same_learner and bool(changed_parts(stored, self._fingerprints[task, agent]))

    def _doubts(self, cell: Document) -> Iterator[str]:
        task, agent = cell["task"], cell["agent"]
        if self._is_of_earlier_learner(cell):
            yield "an earlier release made them, and this learner has changed since"
        if "evidence" not in cell:
            if self._fingerprints[task, agent] and not cell.get("fingerprint"):
                yield "an earlier release made them, and did not record their code"
            elif agent in self._agents:
                yield "an earlier release made them, and did not record the objects that they read"
            if not self._by_name:
                yield "the task's wrappers and time limit were not recorded"
            return
        for kind, evidence in self._evidence(task, agent).items():
            changed = changed_parts(cell["evidence"].get(kind, {}).get("now", {}), evidence.now)
            if changed:
                yield f"{_named(changed)} has been changed in place, by you or by the {kind}"
            if evidence.doubts:
                yield f"the {kind} depends on {_named(evidence.doubts)}, which cannot be compared"


def _named(parts: list[str]) -> str:
    return ", ".join([*parts[:CHANGES_NAMED], *["..."] * (len(parts) > CHANGES_NAMED)])
