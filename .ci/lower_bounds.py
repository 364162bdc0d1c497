"""Print pip constraints that hold each dependency to the lower bound in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

DEVELOPMENT = ("test", "lint", "bench", "notebooks")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [
    each for name, each in project["optional-dependencies"].items() if name not in DEVELOPMENT
]
for requirement in sorted({each for group in [project["dependencies"], *extras] for each in group}):
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)[^;]*(;.*)?", requirement):
        print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    elif not requirement.startswith("plfe["):
        sys.exit(f"{requirement} has no lower bound in pyproject.toml.")
