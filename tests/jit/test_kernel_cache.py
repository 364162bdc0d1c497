"""The cache, on a tiny install whose one kernel draws on three files."""

import os
import resource
import shutil
import subprocess
import sys
import time

import pytest

from plfe._jit.kernel_cache import KEPT_SECONDS, KEPT_VERSIONS, MOST_WAIT_SECONDS, KernelFiles

INSTALL = {
    "constants.py": (
        "from typing import NamedTuple\n"
        "OFFSET = 100\nTABLE = (1000,)\n"
        "class Pair(NamedTuple):\n    first: int\n    second: int\n"
    ),
    "helpers.py": (
        "import constants\nfrom constants import TABLE\nfrom plfe._jit.decorators import step\n"
        "@step\ndef inner(x):\n    return 2 * x + constants.OFFSET + TABLE[0]\n"
        "@step\ndef outer(x):\n    return inner(x)\n"
    ),
    "mine.py": (
        "from helpers import outer\nfrom plfe._jit.decorators import kernel\n"
        "@kernel\ndef compute(pair):\n    return outer(pair.first)\n"
    ),
}
PROGRAM = (
    "import constants, mine\n{between}\n"
    "value = mine.compute(constants.Pair(first=1, second=5))\n"
    "print(value, 1 - mine.compute.compiles)"
)
COMPILED, LOADED = 0, 1


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    (tmp_path / "install").mkdir()
    for name, text in INSTALL.items():
        (tmp_path / "install" / name).write_text(text)
    return tmp_path / "install"


def start(install, between="", **options):
    command = [sys.executable, "-B", "-c", PROGRAM.format(between=between)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=install, text=True, **pipes, **options)


def outcome(process):
    printed, complaints = process.communicate(timeout=120)
    assert (process.returncode, complaints) == (0, "")
    return tuple(map(int, printed.split()))


def run(install, **options):
    return outcome(start(install, **options))


def edit(path, old, new):
    """Without a new date, as after some upgrades."""
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_change_to_anything_that_a_kernel_inlines_or_freezes_compiles_it_again(install):
    assert run(install) == (1102, COMPILED)
    for name, old, new, value in [
        ("helpers.py", "2 * x", "3 * x", 1103),
        ("constants.py", "OFFSET = 100", "OFFSET = 200", 1203),
        ("constants.py", "(1000,)", "(2000,)", 2203),
        ("constants.py", "first: int\n    second", "second: int\n    first", 2203),
    ]:
        edit(install / name, old, new)
        assert run(install) == (value, COMPILED)


def test_installs_share_a_cache_whatever_their_paths_dates_and_other_code(install):
    run(install)
    same, changed = (shutil.copytree(install, install.with_name(name)) for name in "ab")
    (same / "helpers.py").write_text("UNRELATED = 1\n" + INSTALL["helpers.py"])
    edit(changed / "helpers.py", "2 * x", "3 * x")
    assert [run(changed), run(same)] == [(1103, COMPILED), (1102, LOADED)]


def test_an_upgrade_under_a_running_process_does_not_file_old_code_as_new(install):
    upgraded = INSTALL["helpers.py"].replace("2 * x", "3 * x")
    assert run(install, between=f"open('helpers.py', 'w').write({upgraded!r})") == (1102, COMPILED)
    assert run(install) == (1103, COMPILED)


def test_a_damaged_entry_costs_one_compile(install):
    run(install)
    (entry,) = install.parent.glob("cache/*/*.nbc")
    good = entry.read_bytes()
    middle = len(good) // 2
    for damaged in (b"", good[:middle], good[:middle] + b"\xcc" * 64 + good[middle + 64 :]):
        entry.write_bytes(damaged)
        assert run(install) == (1102, COMPILED)
    assert run(install) == (1102, LOADED)


def test_a_full_cache_costs_one_compile_and_keeps_no_half_of_a_file(install):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))

    assert run(install, preexec_fn=no_room) == (1102, COMPILED)
    assert not list(install.parent.glob("cache/*/*"))


def test_a_cache_that_cannot_be_made_costs_one_compile(install):
    (install.parent / "cache").touch()  # A file in the way stops even root.
    assert run(install) == (1102, COMPILED)


@pytest.mark.parametrize("writable", [True, False])
def test_the_cache_is_beside_the_source_or_else_in_the_users_folder(install, monkeypatch, writable):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    if not writable:
        (install / "__pycache__").touch()
    assert [run(install), run(install)] == [(1102, COMPILED), (1102, LOADED)]
    (entry,) = install.parent.rglob("*.nbc")
    assert entry.is_relative_to(install if writable else install.parent / "user")


SLOWLY = (
    "import time; from plfe._jit import machine; quick = machine.machine_code\n"
    "machine.machine_code = lambda *a: print(end='{}', flush=True) or time.sleep({}) or quick(*a)"
)


def test_the_lock_of_a_process_that_died_compiling_stops_nobody(install):
    with start(install, SLOWLY.format("!", 100)) as first:
        assert first.stdout.read(1) == "!"
        first.kill()
    began = time.monotonic()
    assert run(install) == (1102, COMPILED)
    assert time.monotonic() - began < MOST_WAIT_SECONDS


def test_processes_that_start_together_compile_once_between_them(install):
    processes = [start(install, SLOWLY.format("", 1)) for _ in range(3)]
    assert sorted(map(outcome, processes)) == [(1102, COMPILED), (1102, LOADED), (1102, LOADED)]
    assert len(list(install.parent.glob("cache/*/*"))) == 1
    assert run(install) == (1102, LOADED)


def files_of_version(number, folder):
    def compute():
        return number

    return KernelFiles(compute, str(folder))


def test_only_the_versions_used_last_are_kept(tmp_path):
    for number in range(KEPT_VERSIONS + 3):
        files_of_version(number, tmp_path).write("variant", b"%d" % number)
        time.sleep(0.02)  # A file's date is that coarse.
        assert files_of_version(0, tmp_path).read("variant") == b"0"
    kept = [n for n in range(KEPT_VERSIONS + 3) if files_of_version(n, tmp_path).read("variant")]
    assert kept == [0, *range(4, KEPT_VERSIONS + 3)]


def test_entries_of_kernels_that_are_long_gone_are_removed(tmp_path):
    (tmp_path / "plfe").mkdir()
    for name in ("old.nbc", "old.nbi", "old.pyc", "recent.nbc"):
        (tmp_path / "plfe" / name).touch()
        age = KEPT_SECONDS * (1.1 if name.startswith("old") else 0.9)
        os.utime(tmp_path / "plfe" / name, (time.time() - age,) * 2)
    files_of_version(0, tmp_path).write("variant", b"code")
    others = {path.name for path in tmp_path.glob("plfe/*") if "compute" not in path.name}
    assert others == {"old.pyc", "recent.nbc"}
