"""Print pip constraints that pin each dependency to its lower bound, so that the bounds can be tested."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    name, bounded, version = requirement.partition(">=")
    if bounded:
        print(f"{name.partition('[')[0]}=={version}")
