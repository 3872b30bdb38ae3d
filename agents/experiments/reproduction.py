"""The five figures of Delfani and Pappas (2024), by the paper's own methods and by simulation."""

import zlib
from dataclasses import dataclass
from pathlib import Path

from token_envs import checks
from token_envs.arrays import Parameters
from token_envs.env import TokenEnv
from token_envs.model import Model

from ..adapters.environments.loading import make
from ..adapters.environments.stacks import model_of
from ..api.scoring import simulate
from ..planning.solver import solve_model
from ..support import style
from ..support.errors import warn, warn_of
from ..support.files import Document, PathLike
from ..support.progress import progress_bar
from ..support.tables import write_rows
from .paper_plot import paper_figure
from .sweep_table import own_note
from .sweeping import Work, sweep_of

SAMPLED_COLUMNS = ("simulated", "low", "high")
AOII = "TokenAoII-v0"
TWO_RATE = "TokenTwoRateAoI-v0"


@dataclass(frozen=True)
class Curve:
    """One line of a figure: a policy, and the parameters that stay fixed along it."""

    label: str
    parameters: Parameters
    policy: str = "optimal"


@dataclass(frozen=True)
class PaperFigure:
    """One figure: some curves against the `values` of one `parameter`.

    Attributes:
        marker_every: One value in so many is simulated too.
        shows_gap: Whether the constrained optimum is subtracted from each cost.
    """

    name: str
    env_id: str
    parameter: str
    values: tuple[float, ...]
    marker_every: int
    curves: tuple[Curve, ...]
    x_label: str
    y_label: str
    shows_gap: bool = False


def _twentieths(first: int, last: int) -> tuple[float, ...]:
    return tuple(k / 20 for k in range(first, last + 1))


OPTIMA = (
    Curve("CMDP optimum", {"b_max": None}),
    Curve("tokens, b_max = 5", {"b_max": 5}),
    Curve("tokens, b_max = 10", {"b_max": 10}),
    Curve("tokens, b_max = 20", {"b_max": 20}),
)
BASELINE_CURVES = (
    Curve("uniform", {"b_max": None}, policy="uniform"),
    Curve("random", {"b_max": None}, policy="random"),
)
FIGURES = (
    PaperFigure(
        name="figure1_aoii_alpha",
        env_id=AOII,
        parameter="alpha",
        values=_twentieths(1, 19),
        marker_every=3,
        curves=OPTIMA,
        x_label=r"update rate $\alpha$",
        y_label="average AoII (slots)",
    ),
    PaperFigure(
        name="figure2_aoii_p_r",
        env_id=AOII,
        parameter="p_r",
        values=_twentieths(3, 19),
        marker_every=2,
        curves=OPTIMA,
        x_label="probability that the source stays, $p_R$",
        y_label="average AoII (slots)",
    ),
    PaperFigure(
        name="figure3_aoi_q",
        env_id=TWO_RATE,
        parameter="q",
        values=_twentieths(2, 18),
        marker_every=2,
        curves=OPTIMA + BASELINE_CURVES,
        x_label="request probability $q$",
        y_label="average AoI (slots)",
    ),
    PaperFigure(
        name="figure4_aoi_alpha_max",
        env_id=TWO_RATE,
        parameter="alpha_max",
        values=_twentieths(2, 20),
        marker_every=3,
        curves=OPTIMA + BASELINE_CURVES,
        x_label=r"update rate on request, $\alpha_\max$",
        y_label="average AoI (slots)",
    ),
    PaperFigure(
        name="figure5_gap_b_max",
        env_id=TWO_RATE,
        parameter="b_max",
        values=tuple(range(1, 21)),
        marker_every=2,
        curves=(Curve("q = 0.2", {"q": 0.2}), Curve("q = 0.5", {"q": 0.5})),
        x_label=r"bucket size $b_\max$",
        y_label="AoI above the CMDP optimum (slots)",
        shows_gap=True,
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
    checks.integer("slots", slots, 1)
    checks.integer("runs", runs, 2)
    checks.integer("seed", seed, 0)
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)

    written = []
    curves_done = 0
    n_curves = sum(len(figure.curves) for figure in FIGURES)
    with progress_bar("solving and simulating", n_curves, progress) as report:
        for figure in FIGURES:
            rows = []
            for curve in figure.curves:
                rows += _curve_rows(figure, curve, slots, runs, seed)
                curves_done += 1
                report(curves_done)
            written += _write_figure(folder, figure, rows)
    return written


def papers_method(model: Model) -> str:
    """RVIA with buckets. Without them, threshold search or, for two budgets, triangle bisection."""
    if model.buckets:
        return "rvia"
    return "threshold" if len(model.system.budgets) == 1 else "triangle_bisection"


def _curve_rows(
    figure: PaperFigure, curve: Curve, slots: int, runs: int, seed: int
) -> list[Document]:
    def simulated_columns(env: TokenEnv, policy: object) -> Document:
        value = env.model.parameters[figure.parameter]
        if figure.values.index(value) % figure.marker_every:
            return dict.fromkeys(SAMPLED_COLUMNS)
        # A seed of its own for each point, or all the markers would err the same way.
        point_seed = zlib.crc32(f"{seed} {figure.name} {curve.label} {value}".encode())
        estimate = simulate(env, policy, slots, runs, point_seed)
        low, high = estimate.interval
        return {"simulated": estimate.cost, "low": low, "high": high}

    grid = {figure.parameter: figure.values}
    work = Work({curve.policy: curve.policy}, simulated_columns, method_for=papers_method)
    table = sweep_of(work, figure.env_id, grid, curve.parameters, jobs=-1, progress=False)
    offset = 0.0
    if figure.shows_gap:
        constrained = model_of(make(figure.env_id, curve.parameters)).resized(None)
        offset = solve_model(constrained, papers_method(constrained)).cost

    rows = []
    for point in table.rows:
        warn_of(point["caveats"], "fallback")
        if own_note(point):
            warn(point["note"])
        row = {"curve": curve.label, figure.parameter: point[figure.parameter]}
        row["exact"] = point["cost"] - offset
        for column in SAMPLED_COLUMNS:
            row[column] = None if point[column] is None else point[column] - offset
        row["caveats"] = point["caveats"]
        rows.append(row)
    return rows


def _write_figure(folder: Path, figure: PaperFigure, rows: list[Document]) -> list[Path]:
    table = folder / f"{figure.name}.csv"
    write_rows(table, rows)
    images = [folder / f"{figure.name}.png", folder / f"{figure.name}.pdf"]
    drawing = paper_figure(rows, figure.parameter, figure.x_label, figure.y_label)
    for image in images:
        style.save(drawing, image)
    return [table, *images]
