"""Print pip constraints that hold each dependency of the tests to its lowest allowed version."""

import tomllib
from pathlib import Path

EXTRAS = ("cluster", "jax", "logs", "ppo", "test")

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    extras = [each for name in EXTRAS for each in project["optional-dependencies"][name]]
    for requirement in project["dependencies"] + extras:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
