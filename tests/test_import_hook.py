"""The hook leaves the watched package, and Python's import system, as it found them."""

import importlib
import importlib.resources
import importlib.util
import sys
from importlib.machinery import SourceFileLoader

import pytest

from plfe.import_hook import when_imported


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "watched").mkdir()
    (tmp_path / "watched" / "__init__.py").write_text("whole = True")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    yield tmp_path / "watched"
    sys.modules.pop("watched", None)


def test_the_action_follows_the_import_once(package):
    finders, seen = list(sys.meta_path), []
    when_imported("watched", lambda: seen.append(sys.modules["watched"].whole))
    assert importlib.util.find_spec("watched") and seen == []
    module = importlib.reload(importlib.import_module("watched"))
    assert seen == [True] and sys.meta_path == finders
    assert type(module.__loader__) is type(module.__spec__.loader) is SourceFileLoader
    assert importlib.resources.files("watched") == package


def test_a_failed_import_keeps_the_action_for_the_next(package):
    seen = []
    when_imported("watched", lambda: seen.append(True))
    (package / "__init__.py").write_text("1 / 0")
    with pytest.raises(ZeroDivisionError):
        importlib.import_module("watched")
    assert seen == []
    (package / "__init__.py").write_text("mended = True")
    assert importlib.import_module("watched").mended and seen == [True]


def test_an_absent_package_stays_absent(package):
    when_imported("not_there", pytest.fail)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("not_there")
