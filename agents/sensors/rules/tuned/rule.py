"""A tuned sending rule, and its file."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from token_envs import checks
from token_envs.buckets import REFILLS, Bucket

from ....support.files import PathLike, read_json, write_json
from .forecast import Forecast

if TYPE_CHECKING:
    from .sender import Sender

VERSION = 1
KINDS = ("periodic", "deadband", "token")
STEPS = 16  # thresholds, from one token to a full bucket
NEVER = 2**31  # slots; a device counts credits and slots in 32 bits


@dataclass(frozen=True)
class Reporting:
    """A deadband with a heartbeat, as platforms without a bucket take it.

    Attributes:
        change: The least change that is reported.
        threshold: A little less, so that rounding cannot hide a change of just that size.
        shortest: The fewest slots between two updates.
        longest: The most.
    """

    change: float
    threshold: float
    shortest: int
    longest: int

    def __post_init__(self) -> None:
        checks.positive("a deadband's change", self.change)
        checks.positive("a deadband's threshold", self.threshold)
        checks.integer("a deadband's shortest wait", self.shortest, 1, NEVER)
        checks.integer("a deadband's longest wait", self.longest, self.shortest, NEVER)

    def as_filters(self, slot: float) -> dict[str, float]:
        """ESPHome's. A throttle ends half a slot early, or jitter would cost it a whole one."""
        waits = {"throttle": self.shortest, "heartbeat": self.longest}
        return {name: (wait - 0.5) * slot for name, wait in waits.items()} | {
            "delta": self.threshold
        }


@dataclass(frozen=True)
class SendingRule:
    """When to send a sensor's reading, and what to send. `tune` makes one.

    Attributes:
        kind: "periodic", "deadband" or "token".
        rate: Updates allowed per slot.
        b_max: The greatest burst of updates.
        refill: "steady" or "random".
        ack: Whether the radio tells the sender of each delivery.
        p_s: The probability of one.
        thresholds: The gain that is worth an update, from one token to a full bucket.
        shortest: The fewest slots between two updates.
        longest: The most.
        forecast: The token rule's filter. The other kinds send the reading itself.
        now: How much of an update's gain is judged by this slot's reading, not by the forecast.
        retry: Without acknowledgements, the weight of the error that a loss would have left.
        esphome: The deadband that `export_esphome` writes, whatever the kind.
        name: The readings' name.
        slot_seconds: A slot's length, if it is known.

    Examples:
        >>> import numpy as np
        >>> from token_agents import SendingRule, tune
        >>> readings = np.random.default_rng(0).normal(size=1000).cumsum()
        >>> tune(readings, rate=0.1).rule.save("rule.json")
        >>> sender = SendingRule.load("rule.json").sender()
        >>> sum(sender.step(reading) for reading in readings) <= 100
        True
    """

    kind: str
    rate: float
    b_max: int
    refill: str
    ack: bool
    p_s: float
    thresholds: tuple[float, ...] = (0.0,)
    shortest: int = 1
    longest: int = NEVER
    forecast: Forecast | None = None
    now: float = 0.0
    retry: float = 0.0
    esphome: Reporting | None = None
    name: str = "reading"
    slot_seconds: float | None = None

    def __post_init__(self) -> None:
        checks.choice("kind of rule", self.kind, KINDS)
        checks.choice("refill", self.refill, REFILLS)
        for name in ("rate", "p_s"):
            checks.probability(name, getattr(self, name), zero=False)
        for name in ("b_max", "shortest", "longest"):
            checks.integer(name, getattr(self, name), 1, NEVER)
        checks.integer(
            f"b_max, at a rate of {self.rate:g},", self.b_max, 1, (NEVER - 1) // self.bucket.unit
        )
        checks.integer("the number of thresholds", len(self.thresholds), 1, STEPS)
        if not isinstance(self.ack, bool):
            raise ValueError(f"ack must be True or False, got {self.ack!r}")
        if self.slot_seconds is not None:
            checks.positive("slot_seconds", self.slot_seconds)
        for value in (*self.thresholds, *(self.forecast or ()), self.now, self.retry):
            if abs(checks.finite("each of a rule's numbers", value)) > 1e38:
                raise ValueError(f"a rule's numbers must fit a C float, got {value!r}")

    @cached_property
    def bucket(self) -> Bucket:
        """Its token bucket, which starts empty."""
        return Bucket.of(0, self.b_max, self.rate, self.refill)

    @property
    def period(self) -> int:
        """The slots in which an empty bucket earns a token."""
        return math.ceil(1 / self.bucket.rate - 1e-9)

    @property
    def full(self) -> int:
        """From this credit it sends in any case. For the token rule, a refill would overflow."""
        bucket = self.bucket
        brim = max(bucket.capacity - bucket.gain + 1, bucket.unit)
        return {"periodic": bucket.unit, "deadband": bucket.capacity + 1, "token": brim}[self.kind]

    @property
    def stride(self) -> int:
        """The credits to one threshold."""
        return max(math.ceil((self.full - self.bucket.unit) / len(self.thresholds)), 1)

    @property
    def odds(self) -> int:
        """A refill comes if a draw of 32 bits is at most this. It is 0 if one always comes."""
        chance = self.bucket.chance
        return max(int(chance * (2**32 - 1)), 1) if chance < 1 else 0

    def sender(self) -> "Sender":
        """A new sender, with the `step`, `value` and `ack` of the C header."""
        from .sender import Sender

        return Sender(self)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, atomically."""
        forecast = self.forecast and self.forecast._asdict()
        write_json(path, "rule", VERSION, asdict(self) | {"forecast": forecast})

    @classmethod
    def load(cls, path: PathLike) -> "SendingRule":
        """Read what `save` wrote. A damaged file raises `ValueError`."""
        found: Any = read_json(path, "rule", VERSION)
        try:
            for name, kind in (("forecast", Forecast), ("esphome", Reporting)):
                found[name] = (
                    None
                    if found[name] is None
                    else kind(*(found[name][key] for key in kind.__annotations__))
                )
            found["thresholds"] = tuple(found["thresholds"])
            return cls(**{name: found[name] for name in cls.__annotations__})
        except KeyError as error:
            raise ValueError(f"{path} is a damaged rule file: it has no entry {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is a damaged rule file: {error}") from None
