"""The inner loops of a tensor product: a recipe applied to rows, many columns at a time."""

from typing import NamedTuple

from plfe.arrays import Floats, Ints
from plfe.compiled import stage, step
from plfe.gridded.recipes import JOB, PAIRS, ROW, TARGETS, WEIGHTS
from plfe.gridded.targets import Output, prefetch_output, put_lanes
from plfe.lanes import LANES, Lanes, peek, splat
from plfe.solvers.quads import WIDEST, Quad, filled, load_quad, minus, plus, scaled, zeros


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


@step
def _put(sink: Sink, target: int, left: int, row: Quad, vectors: int) -> None:
    bits = (peek(sink.owned, target) & sink.columns) >> left
    if bits:
        at = sink.base + peek(sink.places, sink.first + target) + left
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
    sink: Sink, jobs: Ints, pair: int, left: int, sums: tuple[Quad, Quad], sign: float, vectors: int
) -> None:
    shift = filled(splat(sink.shift))
    _put(sink, peek(jobs, pair), left, plus(plus(*sums), shift), vectors)
    _put(sink, peek(jobs, pair + 1), left, scaled(splat(sign), minus(*sums), shift), vectors)


@step
def _fold(
    book: tuple[Ints, Floats],
    job: int,
    source: Floats,
    layout: tuple[int, int, int],
    left: int,
    sign: float,
    sink: Sink,
    vectors: int,
    pairs: int,
) -> None:
    (jobs, weights), (start, pitch, stencil) = book, layout
    near = start + peek(jobs, job + ROW) * pitch + left
    far, first, second = near + (stencil - 1) * pitch, peek(jobs, job + WEIGHTS), (stencil + 1) & -2
    even = odd = next_even = next_odd = zeros()
    for at in range(first, first + second, 2):
        low, high = load_quad(source, near), load_quad(source, far)
        total, gap = plus(low, high), minus(low, high)
        even, odd = (
            scaled(splat(peek(weights, at)), total, even),
            scaled(splat(peek(weights, at + 1)), gap, odd),
        )
        next_even = scaled(splat(peek(weights, at + second)), total, next_even)
        next_odd = scaled(splat(peek(weights, at + second + 1)), gap, next_odd)
        near, far = near + pitch, far - pitch
    _put_pair(sink, jobs, job + TARGETS, left, (even, odd), sign, vectors)
    if pairs > 1:
        _put_pair(sink, jobs, job + TARGETS + 2, left, (next_even, next_odd), sign, vectors)


@step
def _do_job(
    book: tuple[Ints, Floats],
    job: int,
    source: Floats,
    layout: tuple[int, int, int],
    left: int,
    sign: float,
    sink: Sink,
    vectors: int,
) -> None:
    jobs = book[0]
    if peek(jobs, job + PAIRS) == 2:
        _fold(book, job, source, layout, left, sign, sink, vectors, 2)
    elif peek(jobs, job + PAIRS):
        _fold(book, job, source, layout, left, sign, sink, vectors, 1)
    else:
        row = load_quad(source, layout[0] + peek(jobs, job + ROW) * layout[1] + left)
        _put(sink, peek(jobs, job + TARGETS), left, plus(row, filled(splat(sink.shift))), vectors)


@stage
def sweep(
    book: tuple[Ints, Floats],
    recipe: int,
    source: Floats,
    layout: tuple[int, int, int],
    width: int,
    slope: bool,
    sink: Sink,
) -> None:
    """Apply a recipe from the jobs and weights of a `book` to `width` columns of `source`.

    `layout` is the offset of the first row, the length of one, and the nodes of a stencil.
    """
    jobs, sign = book[0], -1.0 if slope else 1.0
    for job in range(recipe + 1, recipe + 1 + JOB * peek(jobs, recipe), JOB):
        wanted = 0
        for k in range(TARGETS, JOB):
            wanted |= peek(sink.owned, peek(jobs, job + k))
        for left in range(0, width if wanted else 0, WIDEST * LANES):
            if WIDEST > 3 and width - left > 3 * LANES:
                _do_job(book, job, source, layout, left, sign, sink, 4)
            elif WIDEST > 2 and width - left > 2 * LANES:
                _do_job(book, job, source, layout, left, sign, sink, 3)
            elif WIDEST > 1 and width - left > LANES:
                _do_job(book, job, source, layout, left, sign, sink, 2)
            else:
                _do_job(book, job, source, layout, left, sign, sink, 1)
