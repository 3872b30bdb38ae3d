"""Subcommands that take a sensor from its log to its firmware."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..policies.policy import Policy
from ..sensors.rules.tuned.rule import SendingRule
from ..support.files import Document, is_stored
from . import logs, options

RATE = "The budget: 0.1 of the slots, 6/hour, 30/day."
Delivery = Annotated[float, typer.Option(help="Probability that an update is delivered.")]
Burst = Annotated[int, typer.Option(help="The greatest burst of updates.")]
Refill = Annotated[str, typer.Option(help="steady or random.")]
MaxGap = Annotated[
    str | None, typer.Option(help="A longer step between readings is an outage, such as 2h.")
]
Holdout = Annotated[float, typer.Option(help="The share of the log kept for the test.")]


@logs.reads_log
def tune(
    log: logs.Log,
    rate: Annotated[str | None, typer.Option(help=RATE)] = None,
    max_error: Annotated[
        float | None, typer.Option(help="Or find the smallest budget with this error.")
    ] = None,
    airtime: Annotated[str | None, typer.Option(help="Or LoRaWAN airtime: 30s/day.")] = None,
    duty_cycle: Annotated[str | None, typer.Option(help="Or a LoRaWAN duty cycle: 1%.")] = None,
    spreading_factor: Annotated[
        int | None, typer.Option("--spreading-factor", "--sf", help="LoRa's, from 7 to 12.")
    ] = None,
    payload: Annotated[int | None, typer.Option(help="Your bytes in a LoRaWAN update.")] = None,
    bandwidth: Annotated[int, typer.Option(help="LoRa's, in kHz.")] = 125,
    region: Annotated[str | None, typer.Option(help="LoRaWAN's, such as EU868 or US915.")] = None,
    dwell_time: Annotated[
        bool, typer.Option(help="Whether the 400 ms hold, in AS923 and AU915.")
    ] = True,
    zigbee_attribute: Annotated[
        str | None, typer.Option(help="Its kind or type, such as temperature, co2 or uint16.")
    ] = None,
    zigbee_unit: Annotated[
        float | None, typer.Option(help="What 1 in the Zigbee attribute is, such as 0.01.")
    ] = None,
    metric: Annotated[str, typer.Option(help="The error to minimise: mae or rmse.")] = "mae",
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Send forecasts in place of readings.")
    ] = False,
    ack: Annotated[bool, typer.Option(help="Whether the radio tells of each delivery.")] = True,
    max_silence: Annotated[
        str | None, typer.Option(help="The longest time between updates: 2h, or so many slots.")
    ] = None,
    p_s: Delivery = 0.8,
    b_max: Burst = 5,
    refill: Refill = "steady",
    holdout: Holdout = 0.5,
    slot: logs.Slot = None,
    max_gap: MaxGap = None,
    seed: options.Seed = 0,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the rule as JSON.")
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    **reading: Any,
) -> None:
    """Find the sending rule of least error in a sensor's own units, and test it on its log."""
    from ..sensors.rules.tuned import tuning

    options.check_outputs(save, plot, source=log)
    result = tuning.tune(
        logs.read(log, reading),
        rate=rate,
        max_error=max_error,
        airtime=airtime,
        duty_cycle=duty_cycle,
        spreading_factor=spreading_factor,
        payload=payload,
        bandwidth=bandwidth,
        region=region,
        dwell_time=dwell_time,
        zigbee_attribute=zigbee_attribute,
        zigbee_unit=zigbee_unit,
        metric=metric,
        forecast=forecast,
        ack=ack,
        max_silence=max_silence,
        p_s=p_s,
        b_max=b_max,
        refill=refill,
        holdout=holdout,
        slot=slot,
        max_gap=max_gap,
        seed=seed,
        progress=True,
    )
    if save:
        result.rule.save(save)
    if plot:
        result.plot(plot)
    platforms = {
        name: vars(platform) | {"replay": _figures(platform.replay)}
        for name, platform in result.platforms.items()
    }
    data = {
        "chosen": result.chosen,
        "metric": result.metric,
        "rate": result.rate,
        "validation": result.validation,
        "periodic_updates": result.periodic_updates,
        "verdict": result.verdict,
        "notes": result.notes,
        "slots": result.values.size,
        "fitted_slots": result.split,
        "ack": ack,
        "sends": result.rule.sends,
        "token_errors": result.token_errors,
        "no_forecast": result.no_forecast,
        "name": result.rule.name,
        "slot_seconds": result.rule.slot_seconds,
        "replay": {name: _figures(errors) for name, errors in result.replay.items()},
        "platforms": platforms,
    }
    options.show(as_json, data, result)


@logs.reads_log
def fit(
    log: logs.Log,
    rate: Annotated[str, typer.Option(help=RATE)],
    levels: Annotated[int | None, typer.Option(help="Equally common levels. [default: 6]")] = None,
    edges: Annotated[str | None, typer.Option(help="Or the levels' edges: 18,21,24.")] = None,
    p_s: Delivery = 0.8,
    b_max: Burst = 5,
    delta_max: Annotated[int, typer.Option(help="The age at which counting stops.")] = 60,
    refill: Refill = "steady",
    holdout: Holdout = 0.5,
    slot: logs.Slot = None,
    max_gap: MaxGap = None,
    seed: options.Seed = 0,
    save: options.Save = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    **reading: Any,
) -> None:
    """Find the sending rule that keeps a level or a state right, and test it on its log."""
    from ..sensors.rules.fitted import fitting

    options.check_outputs(save, plot, source=log)
    result = fitting.fit(
        logs.read(log, reading),
        rate,
        levels=levels,
        edges=options.optional_value(edges),
        p_s=p_s,
        b_max=b_max,
        delta_max=delta_max,
        refill=refill,
        holdout=holdout,
        slot=slot,
        max_gap=max_gap,
        seed=seed,
        progress=True,
    )
    if save:
        result.policy.save(save)
    if plot:
        result.plot(plot)
    replay = {}
    for name, outcome in result.replay.items():
        rule = result.rules[result.chosen if name == "chosen" else name]
        replay[name] = _figures(outcome) | {"predicted": rule.predicted}
    data = {
        "chosen": result.chosen,
        "rate": result.link.bucket.rate,
        "slots": result.levels.size,
        "fitted_slots": result.split,
        **result.sensor,
        "validation": result.validation,
        "replay": replay,
        "verdict": result.verdict,
        "notes": result.notes,
    }
    options.show(as_json, data, result)


def export(
    policy: Annotated[
        Path, typer.Argument(metavar="POLICY.json", help="From --save of tune, fit or solve.")
    ],
    header: Annotated[
        Path | None, typer.Option("--c", metavar="FILE.h", help="The C99 header to write.")
    ] = None,
    esphome: Annotated[
        Path | None, typer.Option(metavar="FILE.yaml", help="A tuned deadband as ESPHome filters.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The header's prefix. By default, the file's name.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a rule or a deterministic policy as a C99 header, or as ESPHome filters."""
    from ..sensors.firmware.c_export import export_c
    from ..sensors.firmware.esphome import export_esphome

    if header == esphome:  # neither is given, or both have one name
        raise ValueError("give --c FILE.h, or --esphome FILE.yaml, or both with their own names")
    for output in (header, esphome):
        options.check_outputs(output, source=policy)
    rule: Any = SendingRule.load(policy) if is_stored(policy, "rule") else Policy.load(policy)
    data: Document = {}
    lines = []
    if esphome:
        export_esphome(rule, esphome)
        data["esphome"] = esphome
        lines.append(f"Wrote {esphome}: its first lines say what to copy, and where.")
    if header:
        prefix = export_c(rule, header, name)
        data["file"] = header
        data["prefix"] = prefix
        lines.append(f"Wrote {header}: call {prefix}_init once, then {prefix}_step in every slot.")
    options.show(as_json, data, "\n".join(lines))


def _figures(replay: object) -> Document:
    """A replay's numbers, without the per-block ones behind its intervals."""
    return {key: value for key, value in vars(replay).items() if key != "blocks"}
