"""A kernel gives what Python gives when it runs the same source."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest

from plfe._jit.compiler.values import KernelError
from plfe._jit.decorators import kernel, stage, step

INTEGERS = (-9, -4, -1, 0, 1, 2, 7, 12)
FLOATS = (-7.5, -2.0, -0.3, 0.0, 0.5, 2.5, 11.25)
SCALE = np.float32(0.5)


def assert_as_python(compiled, *arguments):
    """The same results, of the same types, and the same changes to the arrays."""
    copies = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
    wanted, found = compiled.__wrapped__(*copies), compiled(*arguments)
    if wanted is None:
        assert found is None
    else:
        np.testing.assert_allclose(found, wanted, rtol=1e-14, err_msg=str(arguments))
    for copy, given in zip(copies, arguments, strict=True):
        if isinstance(given, np.ndarray):
            np.testing.assert_allclose(given, copy, rtol=1e-14, err_msg=str(arguments))


def test_arithmetic_rounds_and_converts_as_in_python():
    @kernel
    def mixed(a, b, out):
        out[0], out[1], out[2], out[3] = a + b, a - b * 3, -a, abs(a)
        out[4], out[5], out[6], out[7] = a // 4, a % 4, a // -3, a % -3
        out[8], out[9], out[10] = min(a, b, 1), max((a, b)), a**3 + 1.5**b
        out[11], out[12], out[13], out[14] = int(a), math.floor(a), math.ceil(b), round(a)
        out[15], out[16], out[17] = a and b, a or b, (not a) + (a > b) * SCALE
        out[18], out[19], out[20] = np.sign(a), 0 - a + 0, math.atan2(a, b) + np.exp(a / 9)
        if b:
            out[21], out[22], out[23] = a / b, a // b, a % b
        return -2 < a <= b, (a, 1) < (b, a), (a, b) != (2, 7), a in (1, b), a not in (0, 2)

    for numbers in itertools.product([INTEGERS, FLOATS], repeat=2):
        for a, b in itertools.product(*numbers):
            assert_as_python(mixed, a, b, np.zeros(24))


def test_bits():
    @kernel
    def bits(a, b):
        return a & b, a | b, a ^ b, ~a, a << (b & 7), a >> (b & 7), (a > 0) & (b > 0), a & -(b > 0)

    for a, b in itertools.product(INTEGERS, repeat=2):
        assert_as_python(bits, a, b)


def test_nothing_traps_on_zero_or_on_nan():
    @kernel
    def edges(zero, x):
        return 7 // zero, 7 % zero, 1 / zero, math.isnan(x), np.isfinite(x), max(1.0, x), x != x

    assert edges(0, np.nan) == (0, 0, np.inf, True, False, 1.0, True)
    assert edges(0, -np.inf) == (0, 0, np.inf, False, False, 1.0, False)


@step
def first_above(values, least=0.0):
    for index, value in enumerate(values):
        if value > least:
            return index, value
    return -1, 0


@stage
def collatz(number):
    turns = 0
    while True:
        if number <= 1:
            return turns, number == 1
        number, turns = 3 * number + 1 if number % 2 else number // 2, turns + 1


def test_loops_branches_and_calls():
    @kernel
    def flow(start, stop, stride, values):
        total, last, pair = 0, -1, (0, 1)
        for last in range(start, stop, stride):
            if last == 2:
                continue
            if last == 9:
                break
            for inner in range(abs(last)):
                total += inner / 2  # An integer becomes a float, two loops deep.
            pair = pair[1], pair[0] + pair[1]
        else:
            total -= 100
        for each in (start, 0.5, stop):
            if each < -5:
                break
            total += each
        return total, last, pair[start % 2], *first_above(values, least=stop), *collatz(stop)

    for start, stop, stride in itertools.product(INTEGERS, INTEGERS, (1, 2, -1, -3)):
        assert_as_python(flow, start, stop, stride, np.array(FLOATS))


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i4", "i2", "u1", "?"])
def test_subscripts_of_any_type_and_layout(dtype):
    @kernel
    def views(source, low, high, out):
        part, local = source[low:high, 1:], np.zeros((2, 3))
        local[1], out[:, 0] = 4, source[-1, 2]
        for row in part:
            local[0, -1] += row[low % 3 - 3]
        out[1, 1:] = source[:3, high % 4]
        return len(part), part.size, local[0, 2], local[1, 0]

    whole = (np.random.default_rng(0).integers(-50, 50, (8, 8)) // 25 * 37).astype(dtype)
    unaligned = np.frombuffer(b" " + whole.tobytes(), dtype, offset=1).reshape(8, 8)
    for source in (whole[:5, :4], whole[::-2, ::2].T, unaligned[3:, 4:]):
        for low, high in itertools.product(INTEGERS, repeat=2):
            assert_as_python(views, source, low, high, np.zeros((2, 4), dtype))


class Side(NamedTuple):
    values: np.ndarray
    shift: float
    used: bool = True


@stage
def total_of(side, start):
    for value in side.values:
        start += value + side.shift * side.used
    return start


def test_tuples_of_arguments_are_chosen_passed_and_rebuilt():
    @kernel
    def sums(sides, which, nothing):
        side = sides[0] if which > 0 else Side(sides[1].values[1:], shift=2)
        (first, _, _), second = sides
        extra = 1 if nothing is None else 2
        return total_of(sides[which], 0), total_of(side, 0.5), len(first) + second[1] + extra

    sides = Side(np.arange(3.0), 0.25), Side(np.arange(9.0)[4:], -1.5, False)
    for which in (-2, -1, 0, 1):
        assert_as_python(sums, sides, which, None)
    assert sums.compiles <= 1


def allocates(n):
    return len(np.zeros(n))


def returns_an_array(n):
    return np.zeros(2)


def uses_a_list(n):
    return [n][0]


def may_be_unset(n):
    if n:
        value = 1
    return value


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (allocates, "constant shape"),
        (returns_an_array, "only numbers"),
        (uses_a_list, "cannot hold a List"),
        (may_be_unset, "value is not set"),
        (lambda n: n, "source, which is missing"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(function, message):
    with pytest.raises(KernelError, match=message):
        kernel(function)(3)


def test_a_refusal_names_its_line():
    @kernel
    def sorts(values):
        return np.sort(values)[0]

    with pytest.raises(KernelError, match="sort is neither") as caught:
        sorts(np.ones(2))
    line = sorts.__wrapped__.__code__.co_firstlineno + 2
    assert caught.value.__notes__ == [f"in {__file__}, line {line}"]
