"""Four vectors at once, for the loops that keep many sums in registers.

A loop that needs fewer still computes all four, and stores only those that it needs. Given their
number as a constant, the compiler drops the rest.
"""

from plfe._jit.decorators import step
from plfe._jit.lanes import AVX512, LANES, Lanes, fma, load, splat, store
from plfe.arrays import Floats

Quad = tuple[Lanes, Lanes, Lanes, Lanes]
WIDEST = 4 if AVX512 else 1  # The vectors that a loop with four quads of sums should use.


@step
def filled(value: Lanes) -> Quad:
    return value, value, value, value


@step
def zeros() -> Quad:
    return filled(splat(0.0))


@step
def load_quad(source: Floats, at: int) -> Quad:
    first, second = load(source, at), load(source, at + LANES)
    return first, second, load(source, at + 2 * LANES), load(source, at + 3 * LANES)


@step
def store_quad(target: Floats, at: int, quad: Quad, vectors: int) -> None:
    store(target, at, quad[0])
    if vectors > 1:
        store(target, at + LANES, quad[1])
    if vectors > 2:
        store(target, at + 2 * LANES, quad[2])
    if vectors > 3:
        store(target, at + 3 * LANES, quad[3])


@step
def plus(a: Quad, b: Quad) -> Quad:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@step
def minus(a: Quad, b: Quad) -> Quad:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@step
def times(factor: Lanes, a: Quad) -> Quad:
    return factor * a[0], factor * a[1], factor * a[2], factor * a[3]


@step
def scaled(factor: Lanes, a: Quad, b: Quad) -> Quad:
    """factor·a + b."""
    first, second = fma(factor, a[0], b[0]), fma(factor, a[1], b[1])
    return first, second, fma(factor, a[2], b[2]), fma(factor, a[3], b[3])
