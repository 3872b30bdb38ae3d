"""A tuned sending rule, and its file."""

import json
import math
import zlib
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from token_envs import checks
from token_envs.buckets import REFILLS, Bucket

from ....support.files import Document, PathLike, plain, read_json, write_json
from .forecast import Forecast
from .program import MAX_COUNT, Program, Single, Trigger

if TYPE_CHECKING:
    from .sender import Sender

VERSION = 2
KINDS = ("periodic", "deadband", "token")
STEPS = 16  # thresholds, from one token to a full bucket
NEVER = 2**31  # slots
LARGEST_FLOAT = 1e38
SINCE_VERSION_2 = ("forecast_share", "patience")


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
        return {
            "throttle": (self.shortest - 0.5) * slot,
            "heartbeat": (self.longest - 0.5) * slot,
            "delta": self.threshold,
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
        forecast: The token rule's filter. The other kinds have none.
        now: How much of an update's gain is judged by this slot's reading, not by the forecast.
        retry: Without acknowledgements, the weight of the error that a loss would have left.
        esphome: The deadband that `export_esphome` writes, whatever the kind.
        name: The readings' name.
        slot_seconds: A slot's length, if it is known.
        version: Of its file and its behaviour. `tune` makes version 2. Version 1 repeats the last
            reading when one is missing, and its forecast can pass the readings' range.
        forecast_share: How far the value sent lies from the reading towards the forecast. At 0
            the reading is sent, and the forecast only chooses the moment.
        patience: The weight of waiting for a reading that is near the forecast.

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
    version: int = 1
    forecast_share: float = 1.0
    patience: float = 0.0

    def __post_init__(self) -> None:
        checks.choice("kind of rule", self.kind, KINDS)
        checks.choice("refill", self.refill, REFILLS)
        checks.integer("version", self.version, 1, VERSION)
        for name in ("rate", "p_s"):
            checks.probability(name, getattr(self, name), zero=False)
        for name in ("b_max", "shortest", "longest"):
            checks.integer(name, getattr(self, name), 1, NEVER)
        checks.probability("forecast_share", self.forecast_share)
        if not isinstance(self.ack, bool):
            raise ValueError(f"ack must be True or False, got {self.ack!r}")
        most_tokens = (NEVER - 1) // self.bucket.unit
        checks.integer(f"b_max, at a rate of {self.rate:g},", self.b_max, 1, most_tokens)
        checks.integer("the number of thresholds", len(self.thresholds), 1, STEPS)
        if self.slot_seconds is not None:
            checks.positive("slot_seconds", self.slot_seconds)

        weights = self.now, self.retry, self.patience
        for value in (*self.thresholds, *(self.forecast or ()), *weights):
            if abs(checks.finite("each of a rule's numbers", value)) > LARGEST_FLOAT:
                raise ValueError(f"a rule's numbers must fit a C float, got {value!r}")
        if self.version == 1 and (self.patience or self.forecast_share != 1):
            raise ValueError("forecast_share and patience need a rule of version 2, got version 1")

    @property
    def sends(self) -> str:
        """What the receiver gets: "readings", or "forecasts" that the sensor never read."""
        if self.forecast is not None and self.forecast_share:
            return "forecasts"
        return "readings"

    @cached_property
    def bucket(self) -> Bucket:
        """Its token bucket, which starts empty."""
        return Bucket.of(0, self.b_max, self.rate, self.refill)

    @property
    def period(self) -> int:
        """The slots in which an empty bucket earns a token."""
        return period_of(self.bucket.rate)

    @property
    def full(self) -> int:
        """From this credit it sends with no threshold, as the token rule's refill would be lost."""
        bucket = self.bucket
        if self.kind == "periodic":
            return bucket.unit
        if self.kind == "deadband":
            return bucket.capacity + 1
        return max(bucket.capacity - bucket.increment + 1, bucket.unit)

    @property
    def _capacity(self) -> int:
        """The most credit. Periodic sending saves no second token while its probe is down."""
        bucket = self.bucket
        if self.kind == "periodic" and self.version > 1:
            return min(bucket.unit + bucket.increment - 1, bucket.capacity)
        return bucket.capacity

    @property
    def stride(self) -> int:
        """The credits to one threshold."""
        credits = self.full - self.bucket.unit
        return max(math.ceil(credits / len(self.thresholds)), 1)

    @property
    def odds(self) -> int:
        """A refill comes if a draw of 32 bits is at most this. It is 0 if one always comes."""
        if self.bucket.chance == 1:
            return 0
        return max(int(self.bucket.chance * MAX_COUNT), 1)

    @cached_property
    def _fingerprint(self) -> int:
        """32 bits that tell this rule's saved state from another's."""
        return zlib.crc32(json.dumps(plain(self._entries())).encode())

    @property
    def _program(self) -> Program:
        trigger = Trigger(
            unit=self.bucket.unit,
            increment=self.bucket.increment,
            capacity=int(self._capacity),
            odds=self.odds,
            full=int(self.full),
            stride=self.stride,
            shortest=int(self.shortest),
            longest=int(self.longest),
            ack=self.ack,
            now=Single(self.now),
            retry=Single(self.retry),
            patience=Single(self.patience),
            loss=Single(1 - self.p_s),
        )
        thresholds = np.array(self.thresholds, Single)
        return Program(
            trigger, thresholds, self.forecast, self.forecast_share, self.period, self.version
        )

    def sender(self) -> "Sender":
        """A new sender, with the functions of the C header."""
        from .sender import Sender

        return Sender(self._program, self._fingerprint)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, atomically."""
        write_json(path, "rule", self.version, self._entries())

    @classmethod
    def load(cls, path: PathLike) -> "SendingRule":
        """Read what `save` wrote. A damaged file raises `ValueError`."""
        stored = read_json(path, "rule", VERSION)
        try:
            entries = {name: stored[name] for name in _stored_names(stored["version"])}
            entries["thresholds"] = tuple(entries["thresholds"])
            entries["forecast"] = _from_object(Forecast, entries["forecast"])
            entries["esphome"] = _from_object(Reporting, entries["esphome"])
            return cls(**entries)
        except KeyError as error:
            raise ValueError(f"{path} is a damaged rule file: it has no entry {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is a damaged rule file: {error}") from None

    def _entries(self) -> Document:
        entries = asdict(self)
        if self.forecast is not None:
            entries["forecast"] = self.forecast._asdict()
        return {name: entries[name] for name in _stored_names(self.version)}


def period_of(rate: float) -> int:
    """The whole slots in which `rate` earns a token. Rounding in 1 / rate adds no slot."""
    return math.ceil(1 / rate - 1e-9)


def _stored_names(version: int) -> list[str]:
    names = [field.name for field in fields(SendingRule)]
    if version == 1:
        return [name for name in names if name not in SINCE_VERSION_2]
    return names


def _from_object(
    kind: type[Forecast | Reporting], entries: Document | None
) -> Forecast | Reporting | None:
    if entries is None:
        return None
    return kind(**{name: entries[name] for name in kind.__annotations__})
