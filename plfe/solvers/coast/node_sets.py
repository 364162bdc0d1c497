"""Sets of a window's nodes: as a word of bits for each row, and as lists of 32·row + column."""

from plfe._jit.decorators import stage, step
from plfe.arrays import Ints
from plfe.reference.weight_tables import STRIDE


@stage
def list_nodes(bits: Ints, nodes: Ints) -> int:
    count = 0
    for j in range(len(bits)):
        word, node = bits[j], j * STRIDE
        while word:
            nodes[count] = node
            count += word & 1
            word >>= 1
            node += 1
    return count


@step
def list_runs(nodes: Ints, longest: int, runs: Ints) -> int:
    """Fill `runs` with the first node of each run along a row, and its place in `nodes`."""
    count = length = 0
    for index in range(len(nodes)):
        if index == 0 or nodes[index] != nodes[index - 1] + 1 or length == longest:
            runs[count, 0], runs[count, 1] = nodes[index], index
            count, length = count + 1, 0
        length += 1
    return count


@step
def count_bits(word: int) -> int:
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count


@step
def count_nodes(bits: Ints) -> int:
    count = 0
    for word in bits:
        count += count_bits(word)
    return count


@stage
def within(bits: Ints, others: Ints, depth: int, out: Ints) -> None:
    """Those of `bits` no further than `depth` from one of `others`."""
    for j in range(len(bits)):
        reached = 0
        for k in range(max(j - depth, 0), min(j + depth + 1, len(bits))):
            spread, across = others[k], 1
            while across * across + (k - j) * (k - j) <= depth * depth:
                spread |= spread << 1 | spread >> 1
                across += 1
            reached |= spread
        out[j] = reached & bits[j]


@step
def touches(bits: Ints, node: int) -> bool:
    """Whether a node shares a cell with one of `bits`."""
    j, i = node >> 5, node & 31
    around = bits[max(j - 1, 0)] | bits[j] | bits[min(j + 1, len(bits) - 1)]
    return around << 1 >> i & 7 != 0


@step
def is_winding_channel(bits: Ints) -> bool:
    """Whether the nodes turn a corner and yet hold no whole cell."""
    along = across = cells = 0
    for j in range(len(bits)):
        stacked = bits[j] & bits[j - 1] if j else 0
        along |= bits[j] & bits[j] >> 1
        across |= stacked
        cells |= stacked & stacked >> 1
    return along != 0 and across != 0 and cells == 0
