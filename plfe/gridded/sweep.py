"""The inner loops of a tensor product: a plan applied to rows, many columns at a time."""

from typing import NamedTuple

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import AVX512, LANES, Lanes, peek, splat
from plfe._jit.quads import WIDEST, Quad, filled, load_quad, minus, plus, scaled, zeros
from plfe.arrays import Floats, Ints
from plfe.gridded.flat_output import FlatOutput, prefetch_output, put_lanes
from plfe.gridded.sweep_plans import JOB, PAIRS, ROW, TARGETS, WEIGHTS

Layout = tuple[
    int, int, int
]  # The offset of a source's first row, a row's length, and a stencil's.
_Target = tuple[int, int]  # The place of its row, and a bit for each column to write.


class RowOutput(NamedTuple):
    """Where the rows of a plan's targets go."""

    out: FlatOutput
    places: Ints  # Of the rows.
    first: int  # The entry of `places` for the plan's first target.
    base: int  # Added to each place.
    owned: Ints  # (RUN + 1,): a bit for each column to write, and none for NO_TARGET
    columns: int  # The same for all rows.
    shift: float  # Added to each value.
    ahead: int  # From a place to one that will be written soon.


class _StencilJob(NamedTuple):
    """One of a plan's jobs, read once for all its columns."""

    row: int  # Where its stencil starts in the source.
    weights: int
    pairs: int
    targets: tuple[_Target, _Target, _Target, _Target]


@step
def _target(output: RowOutput, target: int) -> _Target:
    bits = peek(output.owned, target) & output.columns
    return output.base + peek(output.places, output.first + target if bits else 0), bits


@step
def _read_job(jobs: Ints, at: int, layout: Layout, output: RowOutput) -> _StencilJob:
    a, b = _target(output, peek(jobs, at + TARGETS)), _target(output, peek(jobs, at + TARGETS + 1))
    c, d = (
        _target(output, peek(jobs, at + TARGETS + 2)),
        _target(output, peek(jobs, at + TARGETS + 3)),
    )
    row = layout[0] + peek(jobs, at + ROW) * layout[1]
    return _StencilJob(row, peek(jobs, at + WEIGHTS), peek(jobs, at + PAIRS), (a, b, c, d))


@step
def _put(output: RowOutput, target: _Target, left: int, row: Quad, vectors: int) -> None:
    at, bits = target[0] + left, target[1] >> left
    if bits:
        _put_vector(output, at, row[0], bits)
        if vectors > 1:
            _put_vector(output, at + LANES, row[1], bits >> LANES)
        if vectors > 2:
            _put_vector(output, at + 2 * LANES, row[2], bits >> 2 * LANES)
        if vectors > 3:
            _put_vector(output, at + 3 * LANES, row[3], bits >> 3 * LANES)


@step
def _put_vector(output: RowOutput, at: int, vector: Lanes, bits: int) -> None:
    prefetch_output(output.out, at + output.ahead)
    put_lanes(output.out, at, vector, bits)


@step
def _put_pair(
    output: RowOutput,
    pair: tuple[_Target, _Target],
    left: int,
    sums: tuple[Quad, Quad],
    sign: float,
    vectors: int,
) -> None:
    shift = filled(splat(output.shift))
    _put(output, pair[0], left, plus(plus(*sums), shift), vectors)
    _put(output, pair[1], left, scaled(splat(sign), minus(*sums), shift), vectors)


@step
def _fold(
    weights: Floats,
    job: _StencilJob,
    source: Floats,
    layout: Layout,
    left: int,
    sign: float,
    output: RowOutput,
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
    _put_pair(output, (a, b), left, (even, odd), sign, vectors)
    if pairs > 1:
        _put_pair(output, (c, d), left, (next_even, next_odd), sign, vectors)


@step
def _do_job(
    weights: Floats,
    job: _StencilJob,
    source: Floats,
    layout: Layout,
    left: int,
    sign: float,
    output: RowOutput,
    vectors: int,
) -> None:
    if job.pairs == 2:
        _fold(weights, job, source, layout, left, sign, output, vectors, 2)
    elif job.pairs:
        _fold(weights, job, source, layout, left, sign, output, vectors, 1)
    else:
        row = plus(load_quad(source, job.row + left), filled(splat(output.shift)))
        _put(output, job.targets[0], left, row, vectors)


@stage
def sweep(
    plans: tuple[Ints, Floats],
    plan: int,
    source: Floats,
    layout: Layout,
    width: int,
    slope: bool,
    output: RowOutput,
) -> None:
    """Apply a plan from the jobs and weights of a `plans` to `width` columns of `source`."""
    (jobs, weights), sign = plans, -1.0 if slope else 1.0
    for index in range(peek(jobs, plan)):
        job = _read_job(jobs, plan + 1 + index * JOB, layout, output)
        a, b, c, d = job.targets
        wanted, left = a[1] | b[1] | c[1] | d[1], 0
        while left < width and wanted >> left:
            if WIDEST > 3 and width - left > 3 * LANES:
                _do_job(weights, job, source, layout, left, sign, output, 4)
            elif WIDEST > 2 and width - left > 2 * LANES:
                _do_job(weights, job, source, layout, left, sign, output, 3)
            elif WIDEST > 1 and width - left > LANES:
                _do_job(weights, job, source, layout, left, sign, output, 2)
            elif WIDEST > 1 or wanted >> left & 255:
                # Some columns are done twice if that spares the last ones a mask.
                back = not AVX512 and left > 0 and wanted >> left & 255 != 255
                start = min(left, width - LANES) if back else left
                _do_job(weights, job, source, layout, start, sign, output, 1)
            left += WIDEST * LANES
