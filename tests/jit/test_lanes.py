import numpy as np
import pytest

from plfe._jit import lanes
from plfe._jit.decorators import kernel
from plfe._jit.lanes import (
    aligned_zeros,
    load,
    load_where,
    only,
    splat,
    store,
    store_where,
    total,
    totals,
    transposed,
    where_below,
)
from plfe._jit.quads import load_quad


def test_lanes_agree_with_numpy():
    @kernel
    def shuffle(source, turned, smaller, some):
        for row, column in enumerate(transposed(load_quad(source, 0) + load_quad(source, 32))):
            store(turned, 8 * row, column)
        store(smaller, 0, where_below(load(source, 0), splat(3.0), load(source, 8), splat(-1.0)))
        store_where(some, 0, load(source, 8), 0b10010110)
        return total(load(source, 3))

    source, turned, smaller = np.arange(64.0), aligned_zeros(8, 8), np.zeros(8)
    some = np.zeros(8, np.float32)
    assert shuffle(source, turned, smaller, some) == source[3:11].sum()
    np.testing.assert_array_equal(turned, source.reshape(8, 8).T)
    np.testing.assert_array_equal(smaller, np.where(source[:8] < 3, source[8:16], -1))
    np.testing.assert_array_equal(some, [0, 9, 10, 0, 12, 0, 0, 15])


def test_eight_vectors_are_summed_into_one():
    @kernel
    def sums(rows, out):
        low = load(rows, 0), load(rows, 8), load(rows, 16), load(rows, 24)
        high = load(rows, 32), load(rows, 40), load(rows, 48), load(rows, 56)
        store(out, 0, totals(low + high))

    rows, out = np.arange(64.0).reshape(8, 8) ** 2, np.zeros(8)
    sums(rows, out)
    np.testing.assert_array_equal(out, rows.sum(axis=1))


@pytest.mark.parametrize("avx512", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_mask_picks_its_lanes_in_the_code_for_either_processor(
    monkeypatch, tmp_path, avx512, dtype
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(lanes, "AVX512", avx512)

    @kernel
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
