"""The stored form of a fleet's layout. docs/formats.md describes it."""

import numpy as np

from token_envs import checks
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import MAX_KINDS, MAX_SENSORS

from ...support.files import Document
from ..base import check_size
from ..stored import layout_entries, parse_layout


def fleet_entries(layout: FleetLayout) -> Document:
    """The entries of a policy file that hold the layout."""
    kinds = []
    for kind, weight in zip(layout.kinds, layout.weights, strict=True):
        _, entries = layout_entries(kind)
        kinds.append({"weight": weight, **entries})
    return {"channels": layout.channels, "sensors": layout.sensors, "kinds": kinds}


def parse_fleet_layout(document: Document) -> FleetLayout:
    """The layout that `fleet_entries` wrote."""
    n_kinds = checks.integer("the number of kinds", len(document["kinds"]), 1, MAX_KINDS)
    checks.integer("the number of sensors", len(document["sensors"]), 1, MAX_SENSORS)
    kinds = []
    weights = []
    n_cells = 0
    for entries in document["kinds"]:
        version = 2 if "actions" in entries else 1
        kind = parse_layout(entries, version)
        checks.integer("a sensor's number of actions", len(kind.actions), 2, 2)
        n_cells += kind.size
        check_size(n_cells)
        kinds.append(kind)
        weights.append(checks.positive("a weight", entries["weight"]))

    sensors = [checks.integer("a sensor's kind", k, 0, n_kinds - 1) for k in document["sensors"]]
    channels = checks.integer("channels", document["channels"], 1, MAX_SENSORS)
    return FleetLayout(tuple(kinds), np.array(weights), np.array(sensors), channels)
