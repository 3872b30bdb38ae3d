"""A program that was written against a release gives what it gave there."""

import json
import runpy

import pytest
from support import DATA


def test_the_program_of_the_third_release():
    found = runpy.run_path(DATA / "b65fd37" / "program.py")["results"]()
    released = json.loads((DATA / "b65fd37" / "program.json").read_text())
    assert found == {name: pytest.approx(each, abs=1e-6) for name, each in released.items()}
