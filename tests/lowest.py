"""Prints what the tests need, with each of the package's own dependencies held at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
own = [
    *project["dependencies"],
    *(each for name in extras if not name.startswith(("dev", "docs")) for each in extras[name]),
]
lowest = {re.match(r"[\w-]+", each)[0]: each.replace(">=", "==") for each in own}
tools = [each for each in extras["dev"] if re.match(r"[\w-]+", each)[0] not in {"coplayer", *lowest}]
print(*lowest.values(), *tools, sep="\n")
