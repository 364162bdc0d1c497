"""Print the path of the newest or oldest Python here that pyproject.toml allows.

python3 .ci/find_python.py newest|oldest
"""

import os
import re
import subprocess
import sys
from pathlib import Path

# llvmlite follows a new Python by months, so prereleases and free-threaded builds are left out.
PROBE = """
import ensurepip, sys, sysconfig, venv
assert sys.version_info.releaselevel == "final" and sys.implementation.name == "cpython"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def candidates():
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        yield from (path for path in folder.glob("python3.*") if path.suffix[1:].isdigit())


def version(path):
    done = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
    return tuple(map(int, done.stdout.split()))


def main(which):
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    least = int(re.search(r'requires-python = ">=3\.(\d+)"', project)[1])
    paths = {path.resolve() for path in candidates() if int(path.suffix[1:]) >= least}
    found = sorted((number, path) for path in paths if (number := version(path)))
    if not found:
        sys.exit(f"There is no Python 3.{least} or later with venv.")
    if which == "oldest" and found[0][0][1] != least:
        sys.exit(f"The oldest libraries need Python 3.{least}, which was not found.")
    print(found[{"oldest": 0, "newest": -1}[which]][1])


if __name__ == "__main__":
    main(sys.argv[1])
