"""Print pip constraints that hold each library to the lower bound in pyproject.toml, for ``make test-oldest``."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [own for name, needs in project["optional-dependencies"].items() if name != "dev" for own in needs]
for requirement in project["dependencies"] + extras:
    if bound := re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
