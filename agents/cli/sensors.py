"""Subcommands that take a sensor from its log to its firmware."""

from pathlib import Path
from typing import Annotated

import typer

from . import options


def fit(
    log: Annotated[Path, typer.Argument(metavar="LOG.csv", help="The sensor's readings.")],
    rate: Annotated[str, typer.Option(help="The budget: 0.1 of the slots, 6/hour, 30/day.")],
    column: Annotated[
        str | None, typer.Option(help="The readings' name, or number from 1.")
    ] = None,
    levels: Annotated[int | None, typer.Option(help="Equally common levels. [default: 6]")] = None,
    edges: Annotated[str | None, typer.Option(help="Or the levels' edges: 18,21,24.")] = None,
    p_s: Annotated[float, typer.Option(help="Probability that an update is delivered.")] = 0.8,
    b_max: Annotated[int, typer.Option(help="The greatest burst of updates.")] = 5,
    delta_max: Annotated[int, typer.Option(help="The age at which counting stops.")] = 60,
    refill: Annotated[str, typer.Option(help="steady or random.")] = "steady",
    holdout: Annotated[float, typer.Option(help="The share of the log kept for the test.")] = 0.5,
    slot: Annotated[
        str | None, typer.Option(help="A duration such as 5min, or row. By default, inferred.")
    ] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy, mdy or ymd, if ambiguous.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if ambiguous.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1250, if misread.")] = None,
    seed: options.Seed = 0,
    save: options.Save = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find a sending rule for a sensor, and test it on its log."""
    from ..sensors.logs import reading
    from ..sensors.rules import fitting
    from ..support.progress import working

    options.check_outputs(save, plot, source=log)
    with working(f"reading {log.name}"):
        readings = reading.read_log(
            log, column, date_order=date_order, decimal=decimal, encoding=encoding
        )
    result = fitting.fit(
        readings,
        rate,
        levels=levels,
        edges=None if edges is None else options.value_of(edges),
        p_s=p_s,
        b_max=b_max,
        delta_max=delta_max,
        refill=refill,
        holdout=holdout,
        slot=slot,
        seed=seed,
        progress=True,
    )
    if save:
        result.policy.save(save)
    if plot:
        result.plot(plot)
    replay = {
        name: {key: value for key, value in vars(outcome).items() if key != "blocks"}
        | {"predicted": result.rules[result.chosen if name == "chosen" else name].predicted}
        for name, outcome in result.replay.items()
    }
    data = {"chosen": result.chosen, "rate": result.link.bucket.rate, "slots": result.levels.size}
    data |= {"fitted_slots": result.split, **result.sensor, "validation": result.validation}
    data |= {"replay": replay, "verdict": result.verdict, "notes": result.notes}
    options.show(as_json, data, result)


def export(
    policy: Annotated[
        Path, typer.Argument(metavar="POLICY.json", help="From fit or solve --save.")
    ],
    header: Annotated[Path, typer.Option("--c", metavar="FILE.h", help="The C99 header to write.")],
    name: Annotated[
        str | None, typer.Option(help="Its prefix. By default, the file's name.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a deterministic policy as a C99 header."""
    from ..policies.policy import Policy
    from ..sensors.firmware.c_export import export_c

    options.check_outputs(header, source=policy)
    prefix = export_c(Policy.load(policy), header, name)
    text = f"Wrote {header}: call {prefix}_init once, then {prefix}_step in every slot."
    options.show(as_json, {"file": header, "prefix": prefix}, text)
