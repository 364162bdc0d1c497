import os
import subprocess
import sys
import threading

import numba
import numpy as np
import pytest

from plfe import lanes
from plfe.compiled import kernel
from plfe.kernel_cache import NEWEST_TESTED
from plfe.lanes import (
    aligned_zeros,
    backwards,
    every_other,
    load,
    load_where,
    only,
    store,
    store_where,
    total,
    totals,
    transpose,
)


def test_a_kernel_with_nowhere_to_cache_still_runs():
    sourceless = {}
    exec("def double(x):\n    return 2 * x", sourceless)
    assert kernel(sourceless["double"])(21) == 42


def test_a_kernel_is_cached_for_the_user_when_its_folder_cannot_be_written(tmp_path):
    package = tmp_path / "install"
    package.mkdir()
    (package / "__pycache__").touch()  # A file in the way stops even root.
    (package / "mine.py").write_text(
        "from plfe.compiled import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )
    program = "import mine; mine.double(1); print(sum(mine.double.stats.cache_hits.values()))"
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", program]
    hits = [subprocess.check_output(command, cwd=package, env=environment) for _ in range(2)]
    assert [int(count) for count in hits] == [0, 1]


@pytest.mark.parametrize("newest", [NEWEST_TESTED, (0, 0)])
def test_a_cached_kernel_runs_without_the_compiler_on_a_tested_numba(tmp_path, newest):
    (tmp_path / "mine.py").write_text(
        f"import plfe.kernel_cache; plfe.kernel_cache.NEWEST_TESTED = {newest}\n"
        "import numpy as np\nfrom plfe.compiled import kernel\n"
        "@kernel\ndef powers(x):\n    return np.exp(x * np.arange(3))\n"
    )
    program = (
        "import sys, numpy as np, mine\n"
        "assert np.allclose(mine.powers(np.log(2)), [1, 2, 4])\n"
        "print('numba.np.linalg' in sys.modules)\n"
        "assert np.allclose(mine.powers(np.log(np.float32(3))), [1, 3, 9])"  # Compiled meanwhile.
    )
    compile_one = "import mine; mine.powers(1.0)"
    subprocess.run([sys.executable, "-c", compile_one], cwd=tmp_path, check=True)
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert loaded.strip() == str(numba.version_info.short > newest)


def test_a_kernel_releases_the_gil():
    @kernel
    def wait_for_flag(flags):
        flags[0] = 1
        turns = 0
        while turns < 10**8 and np.sort(flags)[0] == 0:
            turns += 1
        return turns < 10**8

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    flags = np.zeros(2)
    threading.Thread(target=answer, daemon=True).start()
    assert wait_for_flag(flags)


def test_lanes_agree_with_numpy():
    @kernel
    def shuffle(source, turned, evens, some):
        transpose(source, (0, 8), turned, (0, 8))
        store(evens, 0, every_other(load(source, 0), load(source, 8)))
        store_where(some, 0, load(source, 8), 0b10010110)
        return total(load(source, 3))

    source, turned, evens = np.arange(64.0), aligned_zeros(8, 8), np.zeros(8)
    some = np.zeros(8, np.float32)
    assert shuffle(source, turned, evens, some) == source[3:11].sum()
    np.testing.assert_array_equal(turned, source.reshape(8, 8).T)
    np.testing.assert_array_equal(evens, source[:16:2])
    np.testing.assert_array_equal(some, [0, 9, 10, 0, 12, 0, 0, 15])


def test_eight_vectors_are_summed_into_one():
    @kernel
    def reversed_sums(rows, out):
        low = load(rows, 0), load(rows, 8), load(rows, 16), load(rows, 24)
        high = load(rows, 32), load(rows, 40), load(rows, 48), load(rows, 56)
        store(out, 0, backwards(totals(low + high)))

    rows, out = np.arange(64.0).reshape(8, 8) ** 2, np.zeros(8)
    reversed_sums(rows, out)
    np.testing.assert_array_equal(out, rows.sum(axis=1)[::-1])


@pytest.mark.parametrize("avx512", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_mask_picks_its_lanes_in_the_code_for_either_processor(monkeypatch, avx512, dtype):
    monkeypatch.setattr(lanes, "AVX512", avx512)

    @numba.njit
    def pick(source, stored, loaded, kept):
        for row in range(256):
            bits = row - 256 * (row % 3)  # The higher bits do not count.
            store_where(stored, 8 * row, load(source, 0), bits)
            store(loaded, 8 * row, load_where(source, 0, bits))
            store(kept, 8 * row, only(load(source, 0), bits))

    source, stored = np.arange(1.0, 9), np.full((256, 8), -1, dtype)
    loaded, kept = np.full((2, 256, 8), np.nan)
    pick(source, stored, loaded, kept)
    picked = np.arange(256)[:, None] >> np.arange(8) & 1
    np.testing.assert_array_equal(stored, np.where(picked, source, -1))
    np.testing.assert_array_equal([loaded, kept], [picked * source] * 2)
