"""Read and run the examples of a Markdown page: python tests/support/pages.py PAGE."""

import linecache
import os
import re
import subprocess
import sys
from pathlib import Path

FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)


def examples(text):
    """The (language, first line number, code) of each python and console block."""
    return [
        (
            match[2],
            text.count("\n", 0, match.start(3)) + 1,
            re.sub(f"(?m)^{match[1]}", "", match[3]),
        )
        for match in FENCE.finditer(text)
        if match[2] in ("python", "console")
    ]


def commands(transcript):
    """The lines after `$ `, with their continuation lines and here-documents."""
    script, lines = [], iter(transcript.splitlines())
    for line in lines:
        if not line.startswith("$ "):
            continue
        script.append(line[2:])
        while script[-1].endswith("\\"):
            script.append(next(lines))
        if here := re.search(r"<<-? *['\"]?(\w+)", line):
            while script[-1] != here[1]:
                script.append(next(lines))
    return "\n".join(script)


def run(page):
    """Run a page's blocks in order, in one namespace and in the current folder."""
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["MPLBACKEND"] = "Agg"
    sys.path.insert(0, os.getcwd())
    namespace = {"__name__": "__main__"}
    for language, line, code in examples(page.read_text(encoding="utf-8")):
        if language == "python":
            # Tracebacks and inspect.getsource then show the page's own lines.
            name, source = f"<{page.name}:{line}>", "\n" * (line - 1) + code
            linecache.cache[name] = (len(source), None, source.splitlines(True), name)
            exec(compile(source, name, "exec"), namespace)
        elif subprocess.run(["bash", "-exo", "pipefail", "-c", commands(code)]).returncode:
            sys.exit(f"{page.name}:{line}: a command of this block failed")


if __name__ == "__main__":
    run(Path(sys.argv[1]).resolve())
