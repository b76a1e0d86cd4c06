"""5G NR's LDPC codes with their rate matching (3GPP TS 38.212, 5.3.2 and 5.4.2)."""

from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.arrays import Index, contiguous
from testbed.errors import InputError
from testbed.optimize.solution import usable_cores
from testbed.phy.coding.bits import Bits, as_bits
from testbed.phy.coding.graph import (
    CORE_ROWS,
    MAX_MESSAGE_BITS,
    PUNCTURED_COLUMNS,
    code_tables,
    lifted_graph,
    standard_base_graph,
    standard_lifting,
)

MAX_SENT_BITS = 1 << 22  # far more repetition than any link uses
THREAD_WORK = 400_000  # edges of the lifted graphs, about 0.4 ms: less does not repay starting a thread


class LdpcResult(NamedTuple):
    """What ``LdpcCode.decode`` found: ``bits`` (..., k), ``converged`` (...) and ``iterations`` (...).

    A block has converged when all its parity checks hold. Only a checksum shows that it is the one sent.
    """

    bits: Bits
    converged: NDArray[np.bool_]
    iterations: Index


class LdpcCode:
    """The 5G NR LDPC code that sends ``k`` message bits, at most 8448, as ``n`` bits.

    The base graph (unless given) and the lifting size Z are the standard's choice. The bits sent are those of
    redundancy version 0: they start after the first 2Z, skip the filler bits, and repeat if ``n`` exceeds the
    codeword. They are interleaved for symbols of ``bits_per_symbol``; 1 leaves them in order.

    >>> code = LdpcCode(k=1000, n=2000)
    >>> code.base_graph, code.lifting
    (2, 104)
    >>> message = np.arange(1000) % 2
    >>> llrs = 4.0 - 8.0 * code.encode(message)
    >>> llrs[::25] *= -1
    >>> bool((code.decode(llrs).bits == message).all())
    True
    """

    def __init__(self, k: int, n: int, *, bits_per_symbol: int = 1, base_graph: int | None = None) -> None:
        _check_count("k", k, MAX_MESSAGE_BITS[1])
        _check_count("n", n, MAX_SENT_BITS)
        _check_count("bits_per_symbol", bits_per_symbol, n)
        self.k, self.n, self.bits_per_symbol = k, n, bits_per_symbol = int(k), int(n), int(bits_per_symbol)
        if n <= k or n % bits_per_symbol:
            raise InputError(
                f"n = {n}: expected more than k = {k}, in whole symbols of {bits_per_symbol} bits"
            )
        self.base_graph = standard_base_graph(k, n) if base_graph is None else base_graph
        _check_count("base_graph", self.base_graph, 2)
        _check_count(f"with base graph {self.base_graph}, k", k, MAX_MESSAGE_BITS[self.base_graph])
        self.lifting = z = standard_lifting(self.base_graph, k)
        self._graph = graph = lifted_graph(self.base_graph, z)

        # A row whose own parity bits are not sent tells nothing.
        parity_bits = n - max(k - PUNCTURED_COLUMNS * z, 0)
        self._rows = min(max(CORE_ROWS, -(-parity_bits // z)), graph.rows)
        self.tables = code_tables(self.base_graph, z, self._rows)

    def __repr__(self) -> str:
        options = f"bits_per_symbol={self.bits_per_symbol}, base_graph={self.base_graph}"
        return f"LdpcCode({self.k}, {self.n}, {options})"

    def encode(self, messages: ArrayLike) -> Bits:
        """Encode messages of zeros and ones, (..., k), into the bits to send, (..., n)."""
        from testbed.phy.coding.kernels import kernel, this_thread  # Numba is slow to import

        bits = as_bits(messages)
        if bits.shape[-1] != self.k:
            raise InputError(f"the messages have shape {bits.shape}: expected (..., {self.k})")
        flat = contiguous(bits.reshape(-1, self.k), np.uint8)
        planes = np.empty((len(flat), self.n), np.uint8)
        kernel("encode")(self.tables, this_thread.workspace, flat, planes)
        words = np.stack(np.hsplit(planes, self.bits_per_symbol), axis=-1)  # faster than a transposed copy
        return words.reshape(*bits.shape[:-1], self.n)

    def decode(self, llrs: ArrayLike, *, iterations: int = 20, threads: int | None = None) -> LdpcResult:
        """Decode log-likelihood ratios ln(P(0) / P(1)), (..., n), in at most ``iterations`` for each block.

        Their scale matters, so give true ones. Zero and NaN are erasures. ``threads`` defaults to all the
        cores that the process may use, and does not change the result.
        """
        from testbed.phy.coding.kernels import kernel, this_thread  # Numba is slow to import

        values = np.asarray(llrs)
        if values.shape[-1:] != (self.n,) or values.dtype.kind not in "if":
            raise InputError(
                f"the LLRs are {values.dtype} {values.shape}: expected real numbers (..., {self.n})"
            )
        threads = usable_cores() if threads is None else threads
        _check_count("iterations", iterations, 10_000)
        _check_count("threads", threads, 10_000)
        planes = values.reshape(-1, self.n // self.bits_per_symbol, self.bits_per_symbol).swapaxes(1, 2)
        flat = contiguous(planes, np.float32).reshape(-1, self.n)
        blocks = len(flat)
        found = np.empty((blocks, self.k), np.uint8), np.empty(blocks, bool), np.empty(blocks, np.intp)
        work = blocks * int(self._graph.starts[self._rows]) * self.lifting
        shares = max(1, min(threads, blocks, work // THREAD_WORK))
        decode = kernel("decode")

        def decode_share(share: int) -> None:
            part = slice(blocks * share // shares, blocks * (share + 1) // shares)
            arrays = (array[part] for array in (flat, *found))
            decode(self.tables, this_thread.workspace, int(iterations), *arrays)

        if shares == 1:
            decode_share(0)
        else:
            with ThreadPoolExecutor(shares) as pool:
                list(pool.map(decode_share, range(shares)))
        batch = values.shape[:-1]
        return LdpcResult(found[0].reshape(*batch, self.k), found[1].reshape(batch), found[2].reshape(batch))


def _check_count(name: str, value: int, most: int) -> None:
    if not (isinstance(value, Integral) and 1 <= value <= most):
        raise InputError(f"{name} = {value}: expected a whole number from 1 to {most}")
