"""docs/reference.md names the whole public interface, each part in the section of its owner."""

import inspect
import re
import tomllib
from pathlib import Path

import click
import pytest

import plfe
from plfe.patches.graph import PatchGraph
from plfe_pipeline.cli.main import COMMANDS, main
from plfe_pipeline.operators.functions.approximation import Approximation

ROOT = Path(__file__).parents[1]
SECTIONS = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("\n## ")


def words(text):
    """The names and flags that are set as code."""
    code = re.findall(r"`([^`\n]+)`", text)
    return {word for span in code for word in re.findall(r"[-\w]+", span)}


def section_with(text):
    found = [section for section in SECTIONS[1:] if text in section]
    assert found, f"docs/reference.md does not have {text}"
    return found[0]


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


def flags(name):
    command = main.get_command(click.Context(main), name)
    options = [option for option in command.params if isinstance(option, click.Option)]
    return {flag for option in options for flag in option.opts + option.secondary_opts}


@pytest.mark.parametrize("name", plfe.__all__)
def test_public_name_and_its_options(name):
    thing = getattr(plfe, name)
    assert name in words("".join(SECTIONS))
    if inspect.isfunction(thing) or name in ("Matern", "Parameters"):
        assert parameters(thing) - words(section_with(f"`{name}(")) == set()


@pytest.mark.parametrize("cls", [plfe.Domain, Approximation, PatchGraph])
def test_methods_and_their_options(cls):
    members = {name: getattr(cls, name) for name in dir(cls) if not name.startswith("_")}
    names = set(members).union(*(parameters(m) for m in members.values() if callable(m)))
    assert names - words(section_with("`from_curve(")) == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_command_and_its_flags(name):
    documented = words(section_with(f"`plfe {name} ")) | words(section_with("`--workers"))
    assert flags(name) - documented == set()


def test_no_flag_is_documented_that_does_not_exist():
    documented = {word for word in words("".join(SECTIONS)) if word.startswith("--")}
    assert documented - {"--help", "--version"}.union(*map(flags, COMMANDS)) == set()


def test_extras():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(extras) - words(SECTIONS[-1]) == set()
