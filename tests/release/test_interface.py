"""Every call and command line that release 0.1.0 accepted is still accepted."""

import json

import pytest

import plfe
from release import interface
from release.record import RECORDED

CALLS = json.loads((RECORDED / "calls.json").read_text())
COMMANDS = json.loads((RECORDED / "commands.json").read_text())
POSITIONAL = "POSITIONAL_OR_KEYWORD"


@pytest.mark.parametrize(
    ("owner", "name"), [(owner, name) for owner, members in CALLS.items() for name in members]
)
def test_member_takes_what_it_took(owner, name):
    member, then = getattr(interface.owners()[owner], name), CALLS[owner][name]
    now = interface.parameters(member)
    assert (now is None) == (then is None)
    if then is None:
        return
    positional = [name for name, kind, _ in then if kind == POSITIONAL]
    assert [name for name, kind, _ in now if kind == POSITIONAL][: len(positional)] == positional
    defaults, old = ({name: default for name, _, default in each} for each in (now, then))
    assert set(old) <= set(defaults)
    for parameter, default in defaults.items():
        if old.get(parameter) == "required":
            continue
        assert default != "required", parameter
        # None means "work it out", and the pinned results hold what is worked out.
        assert default in (old.get(parameter, default), "None"), parameter


@pytest.mark.parametrize("name", COMMANDS)
def test_command_takes_what_it_took(name):
    now, then = interface.commands()[name], COMMANDS[name]
    assert len(now["arguments"]) >= len(then["arguments"])
    assert sum(now["arguments"]) <= sum(then["arguments"])
    assert set(then["flags"]) <= set(now["flags"])
    for flag, use in now["flags"].items():
        old = then["flags"].get(flag, {**use, "required": False})
        assert use["takes_value"] == old["takes_value"], flag
        assert use["repeats"] >= old["repeats"] and use["required"] <= old["required"], flag
        assert not use["choices"] or set(use["choices"]) >= set(old["choices"] or [None]), flag


def test_star_import_gives_what_it_gave():
    assert set(CALLS["plfe"]) <= set(plfe.__all__)


def test_errors_keep_their_bases():
    assert issubclass(plfe.InputError, ValueError) and issubclass(plfe.PlfeWarning, UserWarning)


def test_patch_tables_keep_their_columns():
    sides = ["xmin", "ymin", "xmax", "ymax"]
    columns = {"kind", *sides, *(f"window_{side}" for side in sides), "tile", "neighbours"}
    for owner in ("field's graph", "domain's graph"):
        assert columns <= set(interface.owners()[owner].to_dataframe())
