"""Connected water: two wet nodes are joined if they are neighbours in a row or a column."""

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Bools, Ints

_SQUARE = 62  # A row of a square is one word of bits, with room to shift.


@step
def flood(scratch: Ints, height: int) -> None:
    """Grow the bits of scratch[1] through those of scratch[0]. Both have a dry row at each end."""
    grew = True
    while grew:
        grew = False
        for visit in range(2 * height):
            row = 1 + visit if visit < height else 2 * height - visit
            wet = scratch[0, row]
            reached = (scratch[1, row - 1] | scratch[1, row] | scratch[1, row + 1]) & wet
            before = 0
            while reached != before:
                before = reached
                reached |= ((reached << 1) | (reached >> 1)) & wet
            grew |= reached != scratch[1, row]
            scratch[1, row] = reached


def label_water(wet: Bools, seams: Ints) -> Ints:
    """A number for each body of water, and 0 on land.

    `seams` has a row (row, column, row, column) for each further pair of nodes that touch.
    """
    labels = np.zeros(wet.shape, np.int32)
    count = _label_squares(np.ascontiguousarray(wet), np.zeros((2, _SQUARE + 2), np.int64), labels)
    pairs = [(labels[seams[:, 0], seams[:, 1]], labels[seams[:, 2], seams[:, 3]])]
    for lines in (labels, labels.T):
        pairs.append((lines[_SQUARE - 1 : -1 : _SQUARE].ravel(), lines[_SQUARE::_SQUARE].ravel()))
    merged = np.arange(count + 1, dtype=np.int32)
    _merge(np.concatenate(pairs, axis=1), merged)
    return merged[labels]


@kernel
def _label_squares(wet: Bools, scratch: Ints, labels: Ints) -> int:
    count = 0
    for top in range(0, wet.shape[0], _SQUARE):
        for left in range(0, wet.shape[1], _SQUARE):
            height, width = min(_SQUARE, wet.shape[0] - top), min(_SQUARE, wet.shape[1] - left)
            for j in range(height):
                word = 0
                for i in range(width):
                    word |= int(np.int64(wet[top + j, left + i])) << i
                scratch[0, j + 1] = word
            for j in range(height):
                while scratch[0, j + 1]:
                    count += 1
                    scratch[1, j + 1] = scratch[0, j + 1] & -scratch[0, j + 1]
                    flood(scratch, height)
                    _take_body(scratch, (top, left), (j, height), count, labels)
    return count


@step
def _take_body(
    scratch: Ints, corner: tuple[int, int], rows: tuple[int, int], label: int, labels: Ints
) -> None:
    """Label what was flooded, and take it out of the water that is left."""
    for j in range(rows[0], rows[1]):
        word, i = scratch[1, j + 1], corner[1]
        scratch[0, j + 1] &= ~word
        scratch[1, j + 1] = 0
        while word:
            labels[corner[0] + j, i] |= label & -(word & 1)
            word, i = word >> 1, i + 1


@kernel
def _merge(pairs: Ints, merged: Ints) -> None:
    """Give all labels that `pairs` join the least of them."""
    for k in range(pairs.shape[1]):
        a, b = _root(merged, pairs[0, k]), _root(merged, pairs[1, k])
        if a and b:
            merged[max(a, b)] = min(a, b)
    for label in range(len(merged)):
        merged[label] = merged[merged[label]]


@step
def _root(merged: Ints, label: int) -> int:
    while merged[label] != label:
        merged[label] = merged[merged[label]]
        label = merged[label]
    return label
