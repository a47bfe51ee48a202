"""List the libraries that some extras need, with nothing installed: python -m scripts.requirements can trainer"""

import argparse
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(?P<extras>\[.*\])?(?:>=(?P<floor>[\d.]+))?")


def requirements(extras: Iterable[str], *, without: Iterable[str] = (), oldest: bool = False) -> list[str]:
    """Bare names, for constraints.txt to pin; or with `oldest`, each at the lowest version that is allowed."""
    waiting, found = list(PROJECT["dependencies"]) + [f"cellgauge[{extra}]" for extra in extras], set[str]()
    for requirement in waiting:
        name, own_extras, floor = next(_REQUIREMENT.finditer(requirement)).groups("")
        if name == "cellgauge":
            waiting += [
                each for extra in own_extras[1:-1].split(",") for each in PROJECT["optional-dependencies"][extra]
            ]
        elif name not in without:
            found.add(f"{name}{own_extras}=={floor}" if oldest and floor else name + own_extras)
    return sorted(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*")
    parser.add_argument("--without", nargs="*", default=[])
    parser.add_argument("--oldest", action="store_true")
    print(*requirements(**vars(parser.parse_args())), sep="\n")
