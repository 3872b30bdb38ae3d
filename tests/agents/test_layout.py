"""What the import contracts cannot see, and the contract that is our own."""

import re

import pytest
from support import ROOT

AGENTS = ROOT / "agents"


def packages_matching(pattern):
    sources = {path: path.read_text("utf-8") for path in AGENTS.rglob("*.py")}
    found = [path for path, source in sources.items() if re.search(pattern, source)]
    return {path.relative_to(AGENTS).parts[0] for path in found}


def test_only_the_top_layers_ask_whether_a_model_is_a_fleets():
    assert packages_matching(r"(?<!def )\bis_fleet\(") == {
        "api",
        "benchmarking",
        "cli",
        "experiments",
    }


def test_no_scorer_knows_a_baseline_by_its_class():
    assert packages_matching(r"\b(Uniform|RoundRobin)\b") == {"policies", "fleets"}
    assert packages_matching(r"isinstance\([^\n]*\b(Uniform|RoundRobin)\b") == set()


def test_a_lazy_import_must_put_off_a_heavy_library(tmp_path):
    contracts = pytest.importorskip("contracts", reason="import-linter is in the dev extra")
    files = {
        "__init__": "",
        "plot": "import matplotlib.figure",
        "text": "import re",
        "user": "def show():\n    from . import plot\n    from .text import wrap",
        "late": "from . import plot\ndef show():\n    import matplotlib",
    }
    (tmp_path / "package").mkdir()
    for name, source in files.items():
        (tmp_path / "package" / f"{name}.py").write_text(source)
    found = contracts.needless_lazy_imports(["package"], ["matplotlib"], tmp_path)
    assert list(found) == ["package/late.py:3", "package/user.py:3"]
