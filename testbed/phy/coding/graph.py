"""The parity-check matrices of 5G NR's LDPC codes (3GPP TS 38.212, 5.3.2)."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from testbed.arrays import Index
from testbed.phy.coding import shifts

# Table 5.3.2-1: each lifting size, with the index of its set.
LIFTING_SETS = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}
MESSAGE_COLUMNS = {1: 22, 2: 10}
MAX_MESSAGE_BITS = {1: 8448, 2: 3840}
MAX_LIFTING, MAX_COLUMNS, MAX_EDGES = 384, 68, 316  # of base graph 1
WIDTH = 64  # the bits that are worked on at once: two AVX2 registers, so that one works while the other waits
PUNCTURED_COLUMNS = 2  # the first two are never sent
CORE_ROWS = 4  # each later row adds one parity column, which no other row holds


@dataclass(frozen=True, eq=False)
class Graph:
    """A lifted base graph. The edges of row r are ``starts[r]`` to ``starts[r + 1]``, ordered by column.

    Check z of a row holds bit (z + shift) mod ``lifting`` of each of its edges' columns.
    """

    lifting: int
    message_columns: int
    starts: Index
    columns: Index
    shifts: Index

    @property
    def rows(self) -> int:
        return len(self.starts) - 1


@cache
def lifted_graph(base_graph: int, lifting: int) -> Graph:
    """Build base graph 1 or 2 at one of the lifting sizes."""
    rows = [row.split() for row in (shifts.GRAPH_1, shifts.GRAPH_2)[base_graph - 1].split("/")]
    words = [word for row in rows for word in row]
    place = 2 + 2 * LIFTING_SETS[lifting]
    return Graph(
        lifting,
        MESSAGE_COLUMNS[base_graph],
        starts=np.cumsum([0, *map(len, rows)], dtype=np.intp),
        columns=np.array([int(word[:2], 36) for word in words], np.intp),
        shifts=np.array([int(word[place : place + 2], 36) % lifting for word in words], np.intp),
    )


class Tables(NamedTuple):
    """What the compiled encoder and decoder need of a graph. The first five are as in ``Graph``.

    The decoder takes the rows in another order, as ``layers``. It leaves each column of beliefs in the
    rotation of the last edge that wrote it, so that every write is aligned.
    """

    lifting: int
    message_columns: int
    starts: Index
    columns: Index
    shifts: Index
    layers: Index  # where each one's edges start, in the next two
    layer_columns: Index
    layer_shifts: Index
    reads: Index  # the place of each vector of beliefs that an iteration reads
    rotations: Index  # in which an iteration leaves each column


@lru_cache(maxsize=256)
def code_tables(base_graph: int, lifting: int, rows: int) -> Tables:
    """Prepare a code that uses the first ``rows`` of checks."""
    graph, offsets = lifted_graph(base_graph, lifting), np.arange(0, lifting, WIDTH)[:, None]
    layers = [np.arange(graph.starts[row], graph.starts[row + 1]) for row in range(rows)]
    # A row with two unknown bits can say nothing. Starting with those that can saves 7 % of the iterations.
    layers.sort(key=lambda edges: (np.count_nonzero(graph.columns[edges] < PUNCTURED_COLUMNS), len(edges)))
    rotations, reads, order = np.zeros(graph.message_columns + rows, np.intp), [], np.concatenate(layers)
    for edges in layers:
        rotations[graph.columns[edges]] = graph.shifts[edges]
    for edges in layers:
        columns, shifts = graph.columns[edges], graph.shifts[edges]
        bits = (offsets + shifts - rotations[columns]) % lifting
        reads.append((columns * (len(offsets) + 1) * WIDTH + bits).ravel())
        rotations[columns] = shifts
    return Tables(
        *(lifting, graph.message_columns, graph.starts, graph.columns, graph.shifts),
        *(np.cumsum([0, *map(len, layers)], dtype=np.intp), graph.columns[order], graph.shifts[order]),
        *(np.concatenate(reads).astype(np.uint32), rotations),
    )


def standard_base_graph(k: int, n: int) -> int:
    """Choose the base graph as section 7.2.2 does, for a block that is not split further."""
    short_or_slow = k <= 292 or (k <= 3824 and k <= 0.67 * n) or k <= 0.25 * n
    return 2 if short_or_slow and k <= MAX_MESSAGE_BITS[2] else 1


def standard_lifting(base_graph: int, k: int) -> int:
    """Return the smallest lifting size that holds ``k`` bits (section 5.2.2)."""
    columns = 22 if base_graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    return min(size for size in LIFTING_SETS if columns * size >= k)
