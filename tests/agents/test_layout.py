"""What the import contracts cannot see."""

import re

from support import ROOT

AGENTS = ROOT / "agents"


def files_matching(pattern):
    sources = {path: path.read_text("utf-8") for path in AGENTS.rglob("*.py")}
    found = [path for path, source in sources.items() if re.search(pattern, source)]
    return {path.relative_to(AGENTS).parts[0] for path in found}


def test_one_module_tells_a_fleet_from_a_sensor():
    assert files_matching(r"isinstance\([^\n]*Fleet") == {"api.py", "fleets"}


def test_only_the_modules_above_it_ask_it():
    assert files_matching(r"\bis_fleet\(") == {"api.py", "benchmarking", "cli", "experiments"}
