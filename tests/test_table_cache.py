import importlib.util
import sys

import numba
import numpy as np
import pytest

SOURCE = """
import numpy as np
from plfe.table_cache import kept_on_disk
builds = []

@kept_on_disk
def tables():
    builds.append(1)
    return {"roots": np.sqrt(np.arange(15.0)).reshape(3, 5), "rest": (np.int8([1, 2, 3]), "text")}
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the module anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "mine.py").write_text(SOURCE)

    def imported():
        spec = importlib.util.spec_from_file_location("mine", tmp_path / "mine.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "mine", module)
        spec.loader.exec_module(module)
        return module

    return imported


def builds_needed(module):
    tables = module.tables()
    np.testing.assert_array_equal(tables["roots"], np.sqrt(np.arange(15.0)).reshape(3, 5))
    np.testing.assert_array_equal(tables["rest"][0], np.int8([1, 2, 3]), strict=True)
    assert tables["rest"][1] == "text"
    return len(module.builds)


def test_tables_are_built_once_and_read_back_aligned(fresh):
    assert [builds_needed(fresh()) for _ in range(3)] == [1, 0, 0]
    roots = fresh().tables()["roots"]
    assert roots.ctypes.data % 64 == 0
    assert roots.flags.writeable and roots.flags.c_contiguous  # Or Numba would compile anew.


def test_a_change_to_a_neighbouring_source_builds_them_again(fresh, tmp_path):
    before = fresh()
    (tmp_path / "helper.py").write_text("SCALE = 2")
    assert [builds_needed(module) for module in (before, fresh(), fresh())] == [1, 1, 0]


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data.replace(b"text", b"next")],
)
def test_a_damaged_file_is_replaced(fresh, tmp_path, damage):
    fresh().tables()
    (file,) = tmp_path.rglob("*.tables")
    file.write_bytes(damage(file.read_bytes()))
    assert [builds_needed(fresh()) for _ in range(2)] == [1, 0]


def test_tables_that_cannot_be_stored_are_built_each_time(fresh, tmp_path):
    fresh().tables()
    (file,) = tmp_path.rglob("*.tables")
    file.unlink()
    file.mkdir()
    assert [builds_needed(fresh()) for _ in range(2)] == [1, 1]
    assert [*tmp_path.rglob("*.tables*")] == [file]


def test_tables_with_no_cache_folder_are_built_each_time(fresh, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # A file in the way stops even root.
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "mine.py"))
    assert [builds_needed(fresh()) for _ in range(2)] == [1, 1]
