"""A tuned rule at work, slot by slot, as the C header runs it on a device."""

import zlib

import numpy as np

from token_envs import checks

from . import deciding
from .filtering import FILTER_STATE
from .forecast import LARGEST
from .program import FIRST_RANDOM, MAX_COUNT, Program, Single

PROBE_STATE = np.dtype(
    [
        ("reading", Single),  # the last good one, or NaN if there has been none
        ("value", Single),
        ("missed", np.int64),
        ("may_report", np.int64),
    ]
)
CHECKSUM_BYTES = 4


class Sender:
    """Call `step` in every slot, and send `value` when it says so.

    Examples:
        >>> import numpy as np
        >>> from token_agents import tune
        >>> readings = np.random.default_rng(0).normal(size=1000).cumsum()
        >>> sender = tune(readings, rate=0.1).rule.sender()
        >>> any(sender.step(np.nan) for _ in range(50))
        False
        >>> sender.missed, sender.report_failure()
        (50, True)
    """

    def __init__(self, rule: Program, fingerprint: int) -> None:
        self._rule = rule
        self._fingerprint = fingerprint
        self._trigger = rule.trigger
        self._state = np.zeros(1, deciding.SENDER_STATE)[0]
        self._state["random"] = FIRST_RANDOM
        self._probe = np.zeros(1, PROBE_STATE)[0]
        self._probe["reading"] = np.nan
        self._filter = np.zeros(1, FILTER_STATE)

    @property
    def value(self) -> float:
        """What to send, when `step` has said so."""
        return float(self._probe["value"])

    @property
    def missed(self) -> int:
        """The steps in a row, up to the last, that had no reading."""
        return int(self._probe["missed"])

    def step(self, reading: float) -> bool:
        """Whether to send now. NaN is no reading, and nothing is sent for it.

        The receiver is taken to know the first step's reading. A rule of version 1 takes NaN as
        the last reading again.
        """
        probe = self._probe
        has_started = not np.isnan(probe["reading"])
        has_reading = abs(reading) <= 2 * LARGEST and abs(Single(reading)) <= Single(LARGEST)
        probe["may_report"] = False
        if has_reading:
            probe["reading"] = reading
            probe["missed"] = 0
            if not has_started:
                self._state["held"] = reading
        else:
            probe["missed"] = min(self.missed + 1, MAX_COUNT)

        if self._rule.version == 1 and not (has_reading or has_started):
            return False
        send = False
        if self._rule.version == 1 or has_reading:
            send = self._decide(probe["reading"])
        else:
            self._miss(has_started)
        deciding.skip(self._state, self._trigger, 1)
        return send

    def ack(self) -> None:
        """The value of this slot was delivered."""
        if self._rule.version == 1 or not self.missed:
            self._state["held"] = self._probe["value"]
            self._state["owed"] = False

    def report_failure(self) -> bool:
        """Whether to tell the receiver now that the probe gave no reading in this slot.

        If so, a token is spent on that message, and the next good reading is sent whatever it is.
        It says yes at most once in each of the rule's periods.

        Raises:
            ValueError: For a rule of version 1, which goes on sending the last reading.
        """
        if self._rule.version == 1:
            raise ValueError("a rule of version 1 cannot report a failure; tune it again")
        if not self._probe["may_report"]:
            return False
        self._probe["may_report"] = False
        self._state["credit"] -= self._trigger.unit
        self._state["silent"] = 1
        self._state["owed"] = True
        return True

    def skip(self, slots: int) -> None:
        """So many slots have passed with no `step`, as in a long sleep."""
        if checks.integer("slots", slots, 0, MAX_COUNT):
            deciding.skip(self._state, self._trigger, int(slots))

    def save(self) -> bytes:
        """Its whole state, for `restore`. The bytes are not those of the C header."""
        state: bytes = self._state.tobytes() + self._probe.tobytes() + self._filter.tobytes()
        return state + self._checksum(state)

    def restore(self, saved: bytes) -> None:
        """Go on from what `save` returned.

        Raises:
            ValueError: If the bytes are damaged, or from another rule.
        """
        state = bytearray(saved[:-CHECKSUM_BYTES])
        if len(saved) != len(self.save()) or saved[-CHECKSUM_BYTES:] != self._checksum(state):
            raise ValueError(f"these {len(saved):,} bytes are not a state that this rule saved")
        self._state = np.frombuffer(state, deciding.SENDER_STATE, count=1)[0]
        self._probe = np.frombuffer(state, PROBE_STATE, count=1, offset=self._state.nbytes)[0]
        self._filter = np.frombuffer(state[-FILTER_STATE.itemsize :], FILTER_STATE)

    def _decide(self, reading: Single) -> bool:
        readings = np.array([reading])
        _, forecasts, values, scales = deciding.signals_of(self._rule, readings, self._filter)
        slot = deciding.Slot(reading, forecasts[0], values[0], scales[0])
        self._probe["value"] = slot.value
        threshold = deciding.threshold_for(
            self._rule.thresholds, self._trigger, self._state["credit"]
        )
        # A kernel gives Python a float of 64 bits, with which the next would multiply in 64 too.
        return deciding.decide(self._state, self._trigger, slot, Single(threshold))

    def _miss(self, has_started: bool) -> None:
        if not has_started:
            self._state["owed"] = True
        has_token = self._state["credit"] >= self._trigger.unit
        self._probe["may_report"] = has_token and self._state["silent"] >= self._rule.period

    def _checksum(self, state: bytes | bytearray) -> bytes:
        return zlib.crc32(state, self._fingerprint).to_bytes(CHECKSUM_BYTES, "little")
