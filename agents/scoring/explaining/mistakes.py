"""The costliest rows of an explanation, and their table."""

from dataclasses import dataclass
from html import escape

from token_envs.printing import printable
from token_envs.states import describe_state

from ...support.text import aligned, percent


@dataclass(frozen=True)
class Mistake:
    """One action that an agent takes in one state, where another is better.

    Attributes:
        state: Each field's name and value.
        time: The share of all slots in which it is in that state and takes that action.
        action: The name of that action.
        best: The name of the best one.
        loss: What it adds to the cost per slot.
        share: That, as a share of the gap.
    """

    state: dict[str, int]
    time: float
    action: str
    best: str
    loss: float
    share: float


class Mistakes(list[Mistake]):
    """A list that prints as a table."""

    def __str__(self) -> str:
        return printable("\n".join(aligned(self._cells())))

    def _repr_html_(self) -> str:
        titles, *rows = self._cells()
        lines = ["".join(f"<th>{escape(title)}</th>" for title in titles)]
        lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    def _cells(self) -> list[list[str]]:
        cells = [["state", "time", "action", "best", "share of gap"]]
        for each in self:
            state = describe_state(each.state, each.state.values())
            cells.append([state, percent(each.time), each.action, each.best, percent(each.share)])
        return cells
