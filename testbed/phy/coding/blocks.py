"""Takes code blocks from bytes to QAM symbols and back, with one compiled call for all of them."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from testbed.arrays import Complex, Index, Real
from testbed.errors import InputError
from testbed.phy.coding.checksum import append_checksum, strip_checksum
from testbed.phy.coding.ldpc import LdpcCode
from testbed.phy.coding.qam import constellation


class BlockModem:
    """Sends blocks of ``size`` bytes, checksum included, in the resource elements ``places`` (blocks, cells).

    NR's bit interleaver is used if they are ``interleaved``. The low bits of ``masks``, one number for each
    of the places, scramble the labels. Symbols are ``complex64`` and variances ``float32``, and both must
    reach every place, which is not checked.
    """

    def __init__(self, size: int, bits_per_symbol: int, places: Index, *, interleaved: bool = True) -> None:
        from testbed.phy.coding import kernels  # Numba is slow to import

        code = LdpcCode(8 * size, bits_per_symbol * places.shape[1])
        if code.n > kernels.MAX_BLOCK_BITS:
            raise InputError(f"blocks of {code.n} coded bits: expected at most {kernels.MAX_BLOCK_BITS}")
        self.places, self._size, self._thread = places, size, kernels.this_thread
        self._send, self._receive = kernels.kernel("send"), kernels.kernel("receive")
        self._format = code.tables, bits_per_symbol, interleaved, places, single_points(bits_per_symbol)

    def send(self, blocks: Iterable[bytes], context: bytes, masks: Index, symbols: Complex) -> None:
        """Add checksums that cover ``context``, and write the blocks to their places in ``symbols``."""
        data = bytearray().join([append_checksum(block, context) for block in blocks])
        if len(data) != self._size * len(self.places):
            raise InputError(f"{len(data)} bytes do not fill {len(self.places)} blocks of {self._size}")
        self._send(*self._format, self._thread.workspace, masks, np.frombuffer(data, np.uint8), symbols)

    def receive(
        self,
        symbols: Complex,
        variances: Real,
        context: bytes,
        masks: Index,
        iterations: int,
        sent: Complex,
        known: Sequence[bytes | None] = (),
    ) -> list[bytes | None]:
        """Decode each block that is not already ``known``. It is None unless its parity and checksum hold.

        Each block that is decoded is encoded again, into its places in ``sent``. Those of a block that fails
        may hold anything.
        """
        size, blocks = self._size, list(known) or [None] * len(self.places)
        converged = np.array([block is None for block in blocks], np.uint8)  # on entry, the blocks to try
        data, work = np.empty(size * len(blocks), np.uint8), self._thread.workspace
        self._receive(*self._format, work, masks, symbols, variances, iterations, converged, data, sent)
        found = data.tobytes()
        for number, holds in enumerate(converged.tolist()):
            if holds:
                blocks[number] = strip_checksum(found[number * size : (number + 1) * size], context)
        return blocks


@cache
def single_points(bits_per_symbol: int) -> Complex:
    """Return the constellation in single precision."""
    return constellation(bits_per_symbol).astype(np.complex64)
