"""The kernels of short stencils: ordinary kriging on the connected water of a small window.

A window's `pattern` has a word for each row, with a bit for each node that is used. Windows come
sorted, so that neighbours in the list share a factorisation. No result depends on that order.
"""

import numpy as np

from plfe._jit.decorators import kernel, stage
from plfe._jit.lanes import LANES, fma, load, only, splat, store
from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.connectivity import flood

_NUGGET = 1e-12  # It keeps a smooth covariance's matrix positive in spite of rounding.
SCORED_SIDE = 8  # No window that is scored has more nodes a side.
_MOST_SCORED = SCORED_SIDE**2


def connected(wet: Bools, corners: Ints, seeds: Ints, shape: tuple[int, int]) -> Ints:
    """The pattern of the water that is joined to a seed, in the window at each corner."""
    patterns = np.empty((len(corners), shape[0]), np.int64)
    _connect(wet, corners, seeds, shape[1], np.zeros((2, shape[0] + 2), np.int64), patterns)
    return patterns


def window_positions(axis: Axis, starts: Ints, size: int) -> tuple[Ints, Floats]:
    """Which spacing each window has, and the positions of each spacing, in its mean step."""
    if axis.positions is None or size == 1:
        return np.zeros_like(starts), np.arange(float(size))[None]
    starts, which = np.unique(starts, return_inverse=True)
    true = axis.position(starts[:, None] + np.arange(size))
    return which, (true - true[:, :1]) / (true[:, -1:] - true[:, :1]) * (size - 1)


def sorted_windows(patterns: Ints, *kinds: Ints) -> Ints:
    """An order in which windows of one kind, and among those of one pattern, are together."""
    mixed = patterns @ (np.int64(1_000_003) ** np.arange(patterns.shape[1]))
    return np.lexsort((mixed, *kinds))


def scratch_for(shape: tuple[int, int], gaussians: int) -> tuple[Floats, ...]:
    """Room for the covariances of all nodes, a factor, two vectors, and a place's Gaussians."""
    nodes = shape[0] * shape[1]
    squares = np.empty((nodes, nodes)), np.empty((nodes, nodes + LANES))
    return *squares, np.empty(nodes), np.empty(nodes), np.empty((2, gaussians, max(shape)))


@kernel
def _connect(
    wet: Bools, corners: Ints, seeds: Ints, width: int, scratch: Ints, patterns: Ints
) -> None:
    height = patterns.shape[1]
    for k in range(len(corners)):
        top, left, everywhere = corners[k, 0], corners[k, 1], (1 << width) - 1
        for j in range(height):
            word = 0
            for i in range(width):
                word |= int(np.int64(wet[top + j, left + i])) << i
            scratch[0, j + 1], scratch[1, j + 1] = word, 0
            everywhere &= word
        open_water = everywhere == (1 << width) - 1
        if not open_water:
            scratch[1, seeds[k, 0] - top + 1] = 1 << (seeds[k, 1] - left)
            flood(scratch, height)
        for j in range(height):
            patterns[k, j] = everywhere if open_water else scratch[1, j + 1]


@stage
def _covariances(
    y: float,
    x: float,
    ys: Floats,
    xs: Floats,
    shares: Floats,
    rates: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """The covariance of the place (y, x) with every node of a window."""
    for node in range(len(out)):
        out[node] = 0.0
    for g in range(len(shares)):
        if shares[g] > 0:
            for i in range(len(xs)):
                work[1, g, i] = np.exp(-min(rates[1, g] * (x - xs[i]) ** 2, 100.0))
            for j in range(len(ys)):
                along = shares[g] * np.exp(-min(rates[0, g] * (y - ys[j]) ** 2, 100.0))
                for i in range(len(xs)):
                    out[j * len(xs) + i] += along * work[1, g, i]


@stage
def _tabulate(
    ys: Floats, xs: Floats, shares: Floats, rates: Floats, work: Floats, table: Floats
) -> None:
    for j in range(len(ys)):
        for i in range(len(xs)):
            _covariances(ys[j], xs[i], ys, xs, shares, rates, work, table[j * len(xs) + i])


@stage
def _factorise(pattern: Ints, width: int, table: Floats, nodes: Ints, factor: Floats) -> int:
    """List a pattern's nodes, and put U, of their covariance UᵀU, in `factor`, with Uᵀ below it."""
    count = 0
    for node in range(len(pattern) * width):
        if (pattern[node // width] >> (node % width)) & 1:
            nodes[count] = node
            count += 1
    stride = factor.shape[1]
    for a in range(count):
        store(factor, a * stride + count, splat(0.0))  # A row's last vector runs on into these.
        row = factor[a, a:count]
        for b in range(len(row)):
            row[b] = table[nodes[a], nodes[a + b]]
        row[0] += _NUGGET
        for b in range(a, count, LANES):
            rest = load(factor, a * stride + b)
            for c in range(a):
                rest = fma(splat(-factor[a, c]), load(factor, c * stride + b), rest)
            store(factor, a * stride + b, rest)
        pivot = np.sqrt(max(row[0], _NUGGET / 2))
        for b in range(len(row)):
            row[b] /= pivot
            factor[a + b, a] = row[b]
        row[0] = pivot
    return count


@stage
def _forward(factor: Floats, count: int, vector: Floats) -> None:
    for a in range(count):
        vector[a] /= factor[a, a]
        known, rest, row = vector[a], vector[a + 1 : count], factor[a, a + 1 : count]
        for b in range(len(rest)):
            rest[b] -= known * row[b]


@stage
def _whitened_ones(factor: Floats, count: int, ones: Floats) -> float:
    for a in range(count):
        ones[a] = 1.0
    _forward(factor, count, ones)
    return _dot(ones, ones, count)


@stage
def _dot(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for a in range(count):
        total += first[a] * second[a]
    return total


@stage
def _differ(rows: Ints, first: int, second: int) -> bool:
    found = first < 0
    for j in range(rows.shape[1]):
        found |= rows[first, j] != rows[second, j]
    return found


@kernel
def solve_weights(
    order: Ints,
    patterns: Ints,
    kinds: Ints,
    places: Floats,
    positions: tuple[Floats, Floats],
    covariances: tuple[Floats, Floats],
    scratch: tuple[Floats, ...],
    nodes: Ints,
    weights: Floats,
) -> None:
    """Set each target's weights, which come as zeros. `kinds` are its covariance and positions."""
    table, factor, ones, vector, work = scratch
    before, count, mass = -1, 0, 1.0
    for k in order:
        ys, xs = positions[0][kinds[k, 1]], positions[1][kinds[k, 2]]
        shares, rates = covariances[0][kinds[k, 0]], covariances[1][kinds[k, 0]]
        new_kind = _differ(kinds, before, k)
        if new_kind:
            _tabulate(ys, xs, shares, rates, work, table)
        if new_kind or _differ(patterns, before, k):
            count = _factorise(patterns[k], len(xs), table, nodes, factor)
            mass = _whitened_ones(factor, count, ones)
        before = k
        _covariances(places[k, 0], places[k, 1], ys, xs, shares, rates, work, vector)
        for a in range(count):
            vector[a] = vector[nodes[a]]
        _forward(factor, count, vector)
        shortfall = (1 - _dot(ones, vector, count)) / mass
        for a in range(count):
            vector[a] += shortfall * ones[a]
        total = 0.0
        for a in range(count - 1, -1, -1):
            known, row = vector[a] / factor[a, a], factor[a]
            vector[a] = known
            total += known
            for b in range(a):
                vector[b] -= known * row[b]
        for a in range(count):
            weights[k, nodes[a]] = vector[a] / total


@kernel
def score_windows(
    order: Ints,
    patterns: Ints,
    values: Floats,
    positions: tuple[Floats, Floats],
    covariances: tuple[Floats, Floats],
    scratch: tuple[Floats, ...],
    nodes: Ints,
    scores: Floats,
) -> None:
    """−2·log-likelihood of each window's values under each covariance, at any mean and scale."""
    table, factor, ones, _, work = scratch
    ys, xs = positions
    batch = np.zeros((_MOST_SCORED + 1, LANES))
    for which in range(scores.shape[1]):
        _tabulate(ys, xs, covariances[0][which], covariances[1][which], work, table)
        first, before, count, mass, volume = 0, -1, 0, 1.0, 0.0
        while first < len(order):
            if _differ(patterns, before, order[first]):
                before = order[first]
                count = _factorise(patterns[before], len(xs), table, nodes, factor)
                mass = _whitened_ones(factor, count, ones)
                volume = np.log(mass)
                for a in range(count):
                    volume += 2 * np.log(factor[a, a])
            alike = order[first : min(first + LANES, len(order))]
            taken = 0
            while taken < len(alike) and not _differ(patterns, before, alike[taken]):
                for a in range(count):
                    batch[a, taken] = values[alike[taken], nodes[a]]
                taken += 1
            _misfits(factor, count, ones, mass, (1 << taken) - 1, batch)
            for lane in range(taken):
                scores[alike[lane], which] = (count - 1) * np.log(batch[count, lane]) + volume
            first += taken


@stage
def _misfits(
    factor: Floats, count: int, ones: Floats, mass: float, lanes: int, batch: Floats
) -> None:
    """Whiten the windows in a batch's `lanes`. Below them goes each one's squared misfit."""
    mean, squares = splat(0.0), splat(0.0)
    for a in range(count):
        rest = only(load(batch, a * LANES), lanes)
        for b in range(a):
            rest = fma(splat(-factor[a, b]), load(batch, b * LANES), rest)
        rest = rest * splat(1 / factor[a, a])
        store(batch, a * LANES, rest)
        mean = fma(splat(ones[a] / mass), rest, mean)
    for a in range(count):
        rest = fma(splat(-ones[a]), mean, load(batch, a * LANES))
        squares = fma(rest, rest, squares)
    store(batch, count * LANES, squares)
