"""The inner loops of a tensor product: a recipe applied to rows, many columns at a time."""

from typing import NamedTuple

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import AVX512, LANES, Lanes, peek, splat
from plfe._jit.quads import WIDEST, Quad, filled, load_quad, minus, plus, scaled, zeros
from plfe.arrays import Floats, Ints
from plfe.gridded.recipes import JOB, PAIRS, ROW, TARGETS, WEIGHTS
from plfe.gridded.targets import Output, prefetch_output, put_lanes

Layout = tuple[
    int, int, int
]  # The offset of a source's first row, a row's length, and a stencil's.
_Target = tuple[int, int]  # The place of its row, and a bit for each column to write.


class Sink(NamedTuple):
    """Where the rows of a recipe's targets go."""

    out: Output
    places: Ints  # Of the rows.
    first: int  # The entry of `places` for the recipe's first target.
    base: int  # Added to each place.
    owned: Ints  # (RUN + 1,): a bit for each column to write, and none for NO_TARGET
    columns: int  # The same for all rows.
    shift: float  # Added to each value.
    ahead: int  # From a place to one that will be written soon.


class _Job(NamedTuple):
    """One of a recipe's jobs, read once for all its columns."""

    row: int  # Where its stencil starts in the source.
    weights: int
    pairs: int
    targets: tuple[_Target, _Target, _Target, _Target]


@step
def _target(sink: Sink, target: int) -> _Target:
    bits = peek(sink.owned, target) & sink.columns
    return sink.base + peek(sink.places, sink.first + target if bits else 0), bits


@step
def _read_job(jobs: Ints, at: int, layout: Layout, sink: Sink) -> _Job:
    a, b = _target(sink, peek(jobs, at + TARGETS)), _target(sink, peek(jobs, at + TARGETS + 1))
    c, d = _target(sink, peek(jobs, at + TARGETS + 2)), _target(sink, peek(jobs, at + TARGETS + 3))
    row = layout[0] + peek(jobs, at + ROW) * layout[1]
    return _Job(row, peek(jobs, at + WEIGHTS), peek(jobs, at + PAIRS), (a, b, c, d))


@step
def _put(sink: Sink, target: _Target, left: int, row: Quad, vectors: int) -> None:
    at, bits = target[0] + left, target[1] >> left
    if bits:
        _put_vector(sink, at, row[0], bits)
        if vectors > 1:
            _put_vector(sink, at + LANES, row[1], bits >> LANES)
        if vectors > 2:
            _put_vector(sink, at + 2 * LANES, row[2], bits >> 2 * LANES)
        if vectors > 3:
            _put_vector(sink, at + 3 * LANES, row[3], bits >> 3 * LANES)


@step
def _put_vector(sink: Sink, at: int, vector: Lanes, bits: int) -> None:
    prefetch_output(sink.out, at + sink.ahead)
    put_lanes(sink.out, at, vector, bits)


@step
def _put_pair(
    sink: Sink,
    pair: tuple[_Target, _Target],
    left: int,
    sums: tuple[Quad, Quad],
    sign: float,
    vectors: int,
) -> None:
    shift = filled(splat(sink.shift))
    _put(sink, pair[0], left, plus(plus(*sums), shift), vectors)
    _put(sink, pair[1], left, scaled(splat(sign), minus(*sums), shift), vectors)


@step
def _fold(
    weights: Floats,
    job: _Job,
    source: Floats,
    layout: Layout,
    left: int,
    sign: float,
    sink: Sink,
    vectors: int,
    pairs: int,
) -> None:
    _, pitch, stencil = layout
    near, far, second = job.row + left, job.row + left + (stencil - 1) * pitch, (stencil + 1) & -2
    even = odd = next_even = next_odd = zeros()
    for k in range(second >> 1):
        low, high = load_quad(source, near), load_quad(source, far)
        total, gap, at = plus(low, high), minus(low, high), job.weights + 2 * k
        even = scaled(splat(peek(weights, at)), total, even)
        odd = scaled(splat(peek(weights, at + 1)), gap, odd)
        next_even = scaled(splat(peek(weights, at + second)), total, next_even)
        next_odd = scaled(splat(peek(weights, at + second + 1)), gap, next_odd)
        near, far = near + pitch, far - pitch
    a, b, c, d = job.targets
    _put_pair(sink, (a, b), left, (even, odd), sign, vectors)
    if pairs > 1:
        _put_pair(sink, (c, d), left, (next_even, next_odd), sign, vectors)


@step
def _do_job(
    weights: Floats,
    job: _Job,
    source: Floats,
    layout: Layout,
    left: int,
    sign: float,
    sink: Sink,
    vectors: int,
) -> None:
    if job.pairs == 2:
        _fold(weights, job, source, layout, left, sign, sink, vectors, 2)
    elif job.pairs:
        _fold(weights, job, source, layout, left, sign, sink, vectors, 1)
    else:
        row = plus(load_quad(source, job.row + left), filled(splat(sink.shift)))
        _put(sink, job.targets[0], left, row, vectors)


@stage
def sweep(
    book: tuple[Ints, Floats],
    recipe: int,
    source: Floats,
    layout: Layout,
    width: int,
    slope: bool,
    sink: Sink,
) -> None:
    """Apply a recipe from the jobs and weights of a `book` to `width` columns of `source`."""
    (jobs, weights), sign = book, -1.0 if slope else 1.0
    for index in range(peek(jobs, recipe)):
        job = _read_job(jobs, recipe + 1 + index * JOB, layout, sink)
        a, b, c, d = job.targets
        wanted, left = a[1] | b[1] | c[1] | d[1], 0
        while left < width and wanted >> left:
            if WIDEST > 3 and width - left > 3 * LANES:
                _do_job(weights, job, source, layout, left, sign, sink, 4)
            elif WIDEST > 2 and width - left > 2 * LANES:
                _do_job(weights, job, source, layout, left, sign, sink, 3)
            elif WIDEST > 1 and width - left > LANES:
                _do_job(weights, job, source, layout, left, sign, sink, 2)
            elif WIDEST > 1 or wanted >> left & 255:
                # Some columns are done twice if that spares the last ones a mask.
                back = not AVX512 and left > 0 and wanted >> left & 255 != 255
                start = min(left, width - LANES) if back else left
                _do_job(weights, job, source, layout, start, sign, sink, 1)
            left += WIDEST * LANES
