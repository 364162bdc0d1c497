"""Write tests/release/recorded with the code of release 0.1.0.

    git worktree add ../plfe-0.1.0 7279bc8
    python tests/release/record.py ../plfe-0.1.0

Run it after adding a case. What is recorded never comes from the code under test.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

RELEASE = "7279bc8"
RECORDED = Path(__file__).resolve().with_name("recorded")


def main(checkout):
    describe = ["git", "-C", checkout, "describe", "--always", "--dirty", "--exclude=*"]
    found = subprocess.run(describe, capture_output=True, text=True, check=True).stdout.strip()
    if not found.startswith(RELEASE) or found.endswith("dirty"):
        sys.exit(f"{checkout} is at {found}, and must be a clean checkout of {RELEASE}.")
    sys.path[:1] = map(str, [checkout, checkout / "pipeline", RECORDED.parents[1]])

    import plfe
    from release import cases, interface, summaries

    assert Path(plfe.__file__).is_relative_to(checkout)
    results = {name: summaries.summarise(case()) for name, case in cases.CASES.items()}
    tables = {"results": results, "calls": interface.calls(), "commands": interface.commands()}

    shutil.rmtree(RECORDED, ignore_errors=True)
    RECORDED.mkdir()
    os.chdir(RECORDED)
    for name, table in tables.items():
        lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in table.items()]
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    plfe.write(cases.stored_field(), "field.zarr")
    plfe.write(cases.stored_field(), "field.nc")
    cases.stored_approximation().save("approximation.zarr")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
