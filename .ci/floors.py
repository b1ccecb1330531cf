"""Prints the oldest version of each dependency that the package allows. PyTorch's is the usual one."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for dependency in [*project["dependencies"], *project["optional-dependencies"]["excel"]]:
    if not dependency.startswith("torch"):
        print(re.sub(r">=([^,]+).*", r"==\1", dependency))
