"""The arguments that subcommands share, how their text is read, and how results are printed."""

import json
import sys
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import typer

from token_envs.arrays import Env, Parameters
from token_envs.printing import printable

from ..adapters.environments.loading import make
from ..support.files import check_target, plain

Id = Annotated[
    str,
    typer.Argument(
        metavar="ID", help="An environment id, ours or any with a table P; or module:Id."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Set a parameter, such as b_max=10. Repeatable."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Save = Annotated[Path | None, typer.Option(metavar="FILE", help="Keep the policy as JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a PNG, PDF or SVG file.")]
Uncapped = Annotated[
    bool, typer.Option("--uncapped", help="Double delta_max until the cap no longer matters.")
]
Grow = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Double this parameter instead. Repeatable."),
]

Horizon = Annotated[
    int | None, typer.Option(metavar="SLOTS", help="Take one episode, and not the long run.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]

MAX_RANGE = 10_000
WORDS = {"none": None, "null": None, "true": True, "false": False}


def environment(env_id: str, settings: Sequence[str] | None) -> Env:
    """The environment of an id, with the parameters of `--set`."""
    reach_working_directory()
    return make(env_id, parameters(settings))


def reach_working_directory() -> None:
    """Let module:Name find a file in the current folder, without hiding an installed package."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def parameters(settings: Sequence[str] | None) -> Parameters:
    """The values of `--set NAME=VALUE`."""
    parsed = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise ValueError(f"--set takes NAME=VALUE, such as b_max=10, got {setting!r}")
        parsed[name.strip()] = value_of(text)
    return parsed


def grid(axes: Sequence[str]) -> dict[str, list[object]]:
    """The values of each `--over NAME=VALUES`."""
    by_name: dict[str, list[object]] = {}
    for axis in axes:
        name, _, text = axis.partition("=")
        name = name.strip()
        separator = ";" if ";" in text else ","
        parts = [part for part in text.strip().split(separator) if part.strip()]
        if not name or not parts or name in by_name:
            raise ValueError(
                f"--over takes each NAME=VALUES once, such as b_max=5,10,none, got {axis!r}"
            )
        by_name[name] = []
        for part in parts:
            by_name[name] += _range_of(part) if ":" in part else [value_of(part)]
    return by_name


def _range_of(text: str) -> list[object]:
    """FIRST:LAST:STEP, with both ends. The step is 1 unless it is given."""
    parts = text.split(":")
    if len(parts) == 2:
        parts.append("1")
    try:
        first, last, step = map(Fraction, parts)
        count = (last - first) // step + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 0 < count <= MAX_RANGE:
        raise ValueError(
            f"a range must be FIRST:LAST:STEP with 1 to {MAX_RANGE:,} values, such as "
            f"0.1:0.5:0.1, got {text!r}"
        )
    number_type = int if first.denominator == step.denominator == 1 else float
    return [number_type(first + k * step) for k in range(count)]


def optional_value(text: str | None) -> Any:
    """`value_of` an option that may have been left out."""
    return None if text is None else value_of(text)


def value_of(text: str) -> Any:
    """Read none, true, false, a number, a fraction, a list with commas, JSON, or else text."""
    text = text.strip()
    if text.startswith("[") and "{" in text:
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f'a list of sensors must be JSON, such as [{{"id": "TokenAoI-v0", "count": 5}}], '
                f"got {text!r}: {error}"
            ) from None
    if "," in text or text in ("[]", "()"):
        return tuple(value_of(part) for part in text.strip("()[]").split(",") if part.strip())
    for read in (int, float, lambda fraction: float(Fraction(fraction))):
        try:
            return read(text)
        except (ValueError, ArithmeticError):
            continue
    return WORDS.get(text.lower(), text)


def names(values: Sequence[str] | None) -> list[str] | None:
    """Values of a repeatable option, which may also be joined by commas."""
    if not values:
        return None
    return [part.strip() for part in ",".join(values).split(",")]


def check_outputs(
    save: Path | None = None, plot: Path | None = None, source: Path | None = None
) -> None:
    """Refuse a file that cannot be written, or that is the `source`, before any long work."""
    for output in (save, plot):
        if output and source and output.resolve() == source.resolve():
            raise ValueError(
                f"{output} is the input, and would be overwritten; choose another name"
            )
    if save is not None:
        check_target(save)
    if plot is not None:
        from ..support import style

        style.check_path(plot)


def show(as_json: bool, data: object, text: object) -> None:
    """Print the result. A character that the terminal cannot show does not lose it."""
    output = json.dumps(plain(data), allow_nan=False) if as_json else str(text)
    print(printable(output))
