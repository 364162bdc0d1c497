"""A user's type checker sees the signature of every public call."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import plfe

ROOT = Path(__file__).parents[1]
CALLS = [name for name in plfe.__all__ if callable(getattr(plfe, name))]
METHODS = [name for name in vars(plfe.Accessor) if not name.startswith("_")]
MISTAKES = {
    "plfe.regird": "attr-defined",
    "plfe.regrid(ds, refien=2)": "call-arg|call-overload",
    "plfe.Accessor(ds).regrid(refine='2')": "arg-type|call-overload",
    "plfe.verify('a.zarr').problem": "attr-defined",
}


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    """What mypy says of each line of a user's program."""
    lines = ["import plfe", "ds = plfe.demo_ocean()", *MISTAKES]
    lines += [f"reveal_type(plfe.{name})" for name in CALLS]
    lines += [f"reveal_type(plfe.Accessor(ds).{name})" for name in METHODS]
    program = tmp_path_factory.mktemp("typing") / "program.py"
    program.write_text("\n".join(lines))
    # Reading the libraries' own types would take a minute, and changes no signature here.
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--no-site-packages", f"--cache-dir={os.devnull}", program],
        cwd=ROOT,
        env={**os.environ, "MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    said = dict.fromkeys(lines, "")
    for number, text in re.findall(r"program\.py:(\d+): (.*)", done.stdout):
        said[lines[int(number) - 1]] += text
    assert any(said.values()), done.stdout + done.stderr
    return said


def assert_shows(revealed, call):
    assert re.match(r'note: Revealed type is "(def|Overload)', revealed), revealed
    if not (isinstance(call, type) and issubclass(call, Exception)):
        for parameter in inspect.signature(call).parameters:
            assert re.search(rf"\b{parameter}: ", revealed), parameter


@pytest.mark.parametrize("name", CALLS)
def test_public_call(verdicts, name):
    assert_shows(verdicts[f"reveal_type(plfe.{name})"], getattr(plfe, name))


@pytest.mark.parametrize("name", METHODS)
def test_accessor_method(verdicts, name):
    method = getattr(plfe.Accessor(plfe.demo_ocean((20, 20))), name)
    assert_shows(verdicts[f"reveal_type(plfe.Accessor(ds).{name})"], method)


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_caught(verdicts, line):
    assert re.search(rf"\[({MISTAKES[line]})\]", verdicts[line])


def test_the_checker_is_shown_the_names_that_load():
    source = Path(plfe.__file__).read_text(encoding="utf-8")
    imported = re.findall(r"from ([\w.]+) import \(?\s*(\w+) as \2", source)
    assert {name for _, name in imported} == set(plfe.__all__)
    for module, name in imported:
        assert getattr(plfe, name) is getattr(sys.modules[module], name)
