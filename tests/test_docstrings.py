"""Every public call has a numpydoc docstring that matches its signature, and examples that run."""

import doctest
import inspect
import re
from functools import cache

import pytest

import plfe
from plfe import baselines
from plfe_pipeline.operators.functions.approximation import Approximation


def public(namespace):
    return {name: getattr(namespace, name) for name in dir(namespace) if not name.startswith("_")}


@cache
def public_calls():
    """The functions and classes of `plfe`, and the methods of the objects that users hold."""
    calls = {name: getattr(plfe, name) for name in plfe.__all__ if name != "__version__"}
    own = {n: f for n, f in public(baselines).items() if inspect.getmodule(f) is baselines}
    calls |= {f"baselines.{name}": call for name, call in own.items()}
    classes = [
        call for call in calls.values() if inspect.isclass(call) and call is not plfe.Accessor
    ]
    results = [Approximation, inspect.signature(plfe.partition).return_annotation]
    for owner in [*classes, *results]:
        if not issubclass(owner, Exception):
            members = public(owner) | {"__call__": vars(owner).get("__call__")}
            is_call = {
                n for n, m in members.items() if inspect.isfunction(m) or inspect.ismethod(m)
            }
            calls |= {f"{owner.__name__}.{name}": members[name] for name in sorted(is_call)}
    return calls


def sections(call):
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(call) or "")
    return {"Summary": parts[0].strip(), **dict(zip(parts[1::2], parts[2::2], strict=True))}


def documented_parameters(call):
    entries = re.findall(
        r"(?m)^([\w*][\w*, ]*?)(?: : .*)?\n +\S", sections(call).get("Parameters", "")
    )
    return sorted(name.strip(" *") for entry in entries for name in entry.split(","))


@pytest.mark.parametrize("name", public_calls())
def test_sections(name):
    call = public_calls()[name]
    found = sections(call)
    assert found["Summary"] and ">>> " in found.get("Examples", "")
    # An exception takes a message, and a Domain is made by its class methods.
    if call is plfe.Domain or (inspect.isclass(call) and issubclass(call, Exception)):
        return
    signature = inspect.signature(call)
    assert documented_parameters(call) == sorted(set(signature.parameters) - {"self"})
    if not inspect.isclass(call) and signature.return_annotation is not None:
        assert found.get("Returns", "").strip()


@pytest.mark.parametrize("name", public_calls())
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = inspect.getdoc(public_calls()[name]) or ""
    examples = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    failed, attempted = runner.run(examples, out=report.append)
    assert attempted and not failed, "".join(report)
