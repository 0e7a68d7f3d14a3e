"""Print pip constraints that hold each dependency at the lower bound that the project states."""

import re
from pathlib import Path

import tomllib

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
stated = project["dependencies"] + [line for lines in extras.values() for line in lines]
for line in stated:
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
        print(f"{bound[1]}=={bound[2]}")
