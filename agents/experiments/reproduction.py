"""The five figures of Delfani and Pappas (2024), from exact values and from simulation."""

import itertools
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from token_envs import checks

from ..planning.solver import optimum
from ..scoring.simulation import simulate
from ..support import style
from ..support.files import PathLike, write_csv
from ..support.loading import make
from ..support.progress import progress_bar
from ..support.stacks import model_of
from .paper_plot import paper_figure
from .sweeping import sweep

FORMAT_VERSION = 1
SAMPLED = ("simulated", "low", "high")
AOII, TWO_RATE = "TokenAoII-v0", "TokenTwoRateAoI-v0"


@dataclass(frozen=True)
class Curve:
    label: str
    parameters: dict[str, Any]
    policy: str = "optimal"


@dataclass(frozen=True)
class Figure:
    """One figure. Every `marked`-th value is simulated too. `gap` subtracts the CMDP optimum."""

    name: str
    env_id: str
    parameter: str
    values: tuple[float, ...]
    marked: int
    curves: tuple[Curve, ...]
    labels: tuple[str, str]
    gap: bool = False


def _twentieths(first: int, last: int) -> tuple[float, ...]:
    return tuple(k / 20 for k in range(first, last + 1))


CMDP = Curve("CMDP optimum", {"b_max": None})
TOKENS = (CMDP, *(Curve(f"tokens, b_max = {b}", {"b_max": b}) for b in (5, 10, 20)))
RIVALS = (*TOKENS, *(Curve(name, {"b_max": None}, name) for name in ("uniform", "random")))
REQUESTS = tuple(Curve(f"q = {q}", {"q": q}) for q in (0.2, 0.5))
FIGURES = (
    Figure(
        "figure1_aoii_alpha",
        AOII,
        "alpha",
        _twentieths(1, 19),
        3,
        TOKENS,
        (r"update rate $\alpha$", "average AoII (slots)"),
    ),
    Figure(
        "figure2_aoii_p_r",
        AOII,
        "p_r",
        _twentieths(3, 19),
        2,
        TOKENS,
        ("probability that the source stays, $p_R$", "average AoII (slots)"),
    ),
    Figure(
        "figure3_aoi_q",
        TWO_RATE,
        "q",
        _twentieths(2, 18),
        2,
        RIVALS,
        ("request probability $q$", "average AoI (slots)"),
    ),
    Figure(
        "figure4_aoi_alpha_max",
        TWO_RATE,
        "alpha_max",
        _twentieths(2, 20),
        3,
        RIVALS,
        (r"update rate on request, $\alpha_\max$", "average AoI (slots)"),
    ),
    Figure(
        "figure5_gap_b_max",
        TWO_RATE,
        "b_max",
        tuple(range(1, 21)),
        2,
        REQUESTS,
        (r"bucket size $b_\max$", "AoI above the CMDP optimum (slots)"),
        gap=True,
    ),
)


def reproduce(
    out: PathLike,
    *,
    slots: int = 20_000,
    runs: int = 400,
    seed: int = 0,
    progress: bool | None = None,
) -> list[Path]:
    """Write each figure as PNG and PDF, with its numbers as CSV. Return the files."""
    checks.integer("slots", slots, 1), checks.integer("runs", runs, 2)
    checks.integer("seed", seed, 0)
    folder, written, done = Path(out), list[Path](), itertools.count(1)
    folder.mkdir(parents=True, exist_ok=True)
    total = sum(len(figure.curves) for figure in FIGURES)
    with progress_bar("solving and simulating", total, progress) as report:
        for figure in FIGURES:
            rows = []
            for curve in figure.curves:
                rows += _curve(figure, curve, slots, runs, seed)
                report(next(done))
            table, *images = (folder / f"{figure.name}.{kind}" for kind in ("csv", "png", "pdf"))
            write_csv(table, list(rows[0]), rows)
            drawing = paper_figure(rows, figure.parameter, figure.labels)
            for image in images:
                style.save(drawing, image)
            written += [table, *images]
    return written


def _curve(figure: Figure, curve: Curve, slots: int, runs: int, seed: int) -> list[dict[str, Any]]:
    def simulated(env: Any, policy: Any) -> dict[str, Any]:
        value = env.model.parameters[figure.parameter]
        if figure.values.index(value) % figure.marked:
            return dict.fromkeys(SAMPLED)
        # A seed of its own for each point, or all the markers would err the same way.
        own = zlib.crc32(f"{seed} {figure.name} {curve.label} {value}".encode())
        estimate = simulate(env, policy, slots, runs, own)
        return dict(zip(SAMPLED, (estimate.cost, *estimate.interval), strict=True))

    grid, fixed = {figure.parameter: figure.values}, curve.parameters
    found = sweep(
        figure.env_id, grid, policies=[curve.policy], extra=simulated, progress=False, **fixed
    )
    floor = optimum(model_of(make(figure.env_id, fixed)).resized(None)) if figure.gap else 0.0
    return [
        {
            "curve": curve.label,
            figure.parameter: row[figure.parameter],
            "exact": row["cost"] - floor,
        }
        | {name: None if row[name] is None else row[name] - floor for name in SAMPLED}
        | {"format_version": FORMAT_VERSION}
        for row in found.rows
    ]
