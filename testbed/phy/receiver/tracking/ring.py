"""The latest samples of a stream."""

import numpy as np

from testbed.arrays import Complex


class SampleRing:
    """Keeps the last ``capacity`` samples of each row. One thread may append while another reads.

    >>> ring = SampleRing(1, capacity=4)
    >>> ring.append(np.arange(1, 7)[None])
    >>> ring.read(1, 6).real
    array([[0., 3., 4., 5., 6., 0.]], dtype=float32)
    """

    def __init__(self, rows: int, capacity: int) -> None:
        self._samples, self.rows, self.capacity = np.zeros((rows, capacity), np.complex64), rows, capacity
        self.end = 0  # the index after the newest sample

    @property
    def oldest(self) -> int:
        """The index of the oldest sample that is kept."""
        return max(0, self.end - self.capacity)

    def append(self, samples: Complex, scale: float = 1.0) -> None:
        """Add ``samples`` ``(rows, time)``, times ``scale``."""
        end = self.end + samples.shape[1]
        kept, scale = np.ascontiguousarray(samples[:, -self.capacity :], np.complex64), float(scale)
        for here, there in self._parts(end - kept.shape[1], end):
            # As pairs of real numbers, which is quicker.
            np.multiply(kept[:, there].view(np.float32), scale, out=self._samples[:, here].view(np.float32))
        self.end = end

    def read(self, first: int, count: int) -> Complex:
        """Copy ``count`` samples from index ``first``. Those that are not kept read as zeros."""
        samples = np.empty((len(self._samples), count), np.complex64)
        low = min(max(self.oldest - first, 0), count)
        high = max(min(self.end - first, count), low)
        samples[:, :low] = samples[:, high:] = 0
        for here, there in self._parts(first + low, first + high):
            samples[:, low:][:, there] = self._samples[:, here]
        return samples

    def _parts(self, first: int, end: int) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
        """Say where a run of indices lies in the ring and in itself, before and after it wraps."""
        start, count = first % self.capacity, end - first
        head = min(count, self.capacity - start)
        return (slice(start, start + head), slice(0, head)), (slice(0, count - head), slice(head, count))
