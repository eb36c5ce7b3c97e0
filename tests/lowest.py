"""Prints each runtime dependency of pyproject.toml pinned to its lower bound, for pip."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
bounded = {}
for dependency in project["dependencies"]:
    requirement, separator, marker = dependency.partition(";")
    name = re.match(r"[\w.-]+", requirement)[0]
    bounded[name] = bounded.get(name) or ">=" in requirement
    print(requirement.replace(">=", "==") + separator + marker)
if unbounded := [name for name in bounded if not bounded[name]]:
    sys.exit(f"pyproject.toml gives no lower bound for {', '.join(unbounded)}")
