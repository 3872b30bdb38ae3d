"""The Zigbee attribute that holds a reading. Its reportable change has the same type and unit."""

import re
from typing import NamedTuple

from token_envs import checks
from token_envs.arrays import Floats

HUNDREDTH = 0.01
# The greatest value of each type. An unsigned one keeps its last for "unknown".
TYPES = {
    "int8": 2**7 - 1,
    "uint8": 2**8 - 2,
    "int16": 2**15 - 1,
    "uint16": 2**16 - 2,
    "int32": 2**31 - 1,
    "uint32": 2**32 - 2,
    "float": 3.4e38,
}


class Attribute(NamedTuple):
    """An attribute's `type`, what 1 in it is in the readings' `unit`, and its `kind` if known."""

    type: str
    unit: float
    kind: str = ""

    def __str__(self) -> str:
        form = f"an attribute of type {self.type}, in units of {self.unit:,.12g}"
        return f"{self.kind}: {form}" if self.kind else form


KINDS = {
    "temperature": Attribute("int16", HUNDREDTH, "temperature in °C"),
    "humidity": Attribute("uint16", HUNDREDTH, "humidity in %"),
    "pressure": Attribute("int16", 1.0, "pressure in hPa"),
    "co2": Attribute("float", 1e6, "CO2 in ppm"),  # the attribute is a fraction of one
    "pm25": Attribute("float", 1.0, "PM2.5 in the attribute's own unit"),
}
# These are so unlike a whole number of hundredths that a column's name is reason enough.
TELLING_NAMES = {"co2": r"co[2₂]|carbon.?dioxide", "pm25": r"pm.?2.?5"}


def check_options(attribute: str | None, unit: float | None) -> None:
    """Refuse what is no kind or type of attribute, or no unit."""
    if attribute is not None:
        checks.choice("zigbee_attribute", attribute, [*KINDS, *TYPES])
    if unit is not None:
        checks.positive("zigbee_unit", unit)


def attribute_for(
    given: str | None, unit: float | None, name: str, readings: Floats, change: float
) -> Attribute:
    """The attribute that was given, or else the likeliest for readings of this name and size."""
    size = max(float(abs(readings).max()), change)
    if given is None and unit is None and size > 1:
        given = next(
            (kind for kind, sign in TELLING_NAMES.items() if re.search(sign, name, re.I)), None
        )
    if given in KINDS:
        return KINDS[given] if unit is None else Attribute(KINDS[given].type, unit)
    if given == "float":
        return Attribute(given, unit or 1.0)
    unit = unit or (HUNDREDTH if size <= TYPES[given or "int16"] * HUNDREDTH else 1.0)
    return Attribute(given or ("int16" if size / unit <= TYPES["int16"] else "int32"), unit)
