"""Install this checkout with an extra, saying first what it downloads: python -m scripts.install EXTRA TORCH_INDEX"""

import subprocess
import sys
from importlib.util import find_spec

from scripts.requirements import requirements

PIP = (sys.executable, "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt")


def take_the_cpu_build_of_torch(index: str) -> None:
    """Only on Linux does the usual index have another."""
    if index:
        print(f"Downloading the CPU build of torch, about 200 MB, from {index}.", flush=True)
        if subprocess.run([*PIP, "--no-deps", "--retries", "1", "--index-url", index, "torch"]).returncode == 0:
            return
    cause = "That index could not be used" if index else "TORCH_INDEX is empty"
    print(f"{cause}, so torch comes with GPU libraries: a download of about 3 GB, and 6 GB on disk.", flush=True)


def main(extra: str, torch_index: str) -> int:
    needs_torch = "torch" in requirements([extra])
    if needs_torch and sys.platform == "linux" and not find_spec("torch"):
        take_the_cpu_build_of_torch(torch_index)
    size = "500 MB besides torch, and some minutes" if needs_torch else "300 MB, and a minute or two"
    print(f"Installing cellgauge[{extra}] into {sys.prefix}. The first time, that takes about {size}.", flush=True)
    return subprocess.run([*PIP, "--editable", f".[{extra}]"]).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
