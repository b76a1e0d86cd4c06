"""The starts as points of the kernel's search space, fitted to each case's channels."""

from functools import cache
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real, adjoint
from testbed.optimize.starts import HALF_DUPLEX, OFF, QUIET, Start

UNUSED_AMPLITUDE = 0.1  # the root of the power that a start holds back; exactly zero would stay zero

Columns = tuple[str, tuple[float, ...]]  # a basis, and the amplitude of each of its columns


class Transmitter(NamedTuple):
    """A node's two links, and the share of the unwanted one's power that its receiver is left with."""

    wanted: Complex
    unwanted: Complex
    leak: float

    def basis(self, name: str) -> Complex | Real:
        """Columns for each case, ranked by the wanted power over the noise plus the unwanted power."""
        eye = np.eye(self.wanted.shape[-1])
        if name == "beams":
            _, strengths, rows = np.linalg.svd(self.unwanted)
            whiten = adjoint(rows)
            whiten[..., : strengths.shape[-1]] /= np.sqrt(1 + strengths * strengths)[:, None]
            beams = whiten @ adjoint(np.linalg.svd(self.wanted @ whiten)[2])
            return beams / np.sqrt(_powers(beams).sum(axis=-2, keepdims=True))
        if name == "antennas":
            ratio = _powers(self.wanted).sum(axis=-2) / (1 + _powers(self.unwanted).sum(axis=-2))
            return eye[np.argsort(-ratio, kind="stable")].swapaxes(-1, -2)
        if name == QUIET:
            return eye / np.sqrt(1 + self.leak * mean_gain(self.unwanted))[:, None, None]
        return eye[None]


def starting_points(starts: tuple[Start, ...], source: Transmitter, relay: Transmitter) -> Complex:
    """The distinct starts, ``(cases, starts, lane, entry)``."""
    sizes = source.wanted.shape[-1], relay.wanted.shape[-1]
    amplitudes, last = _plan(starts, *sizes)
    n = max(sizes)
    factors = np.zeros((len(source.wanted), len(last), 2, 2, n, n), complex)
    for (index, basis), scales in amplitudes.items():
        node, size = (source, relay)[index], sizes[index]
        factors[:, :, index, :, :size, :size] += node.basis(basis)[:, None, None] * scales[:, :, None]
    points = np.empty((*factors.shape[:2], 4, n * n + 1), complex)
    points[..., :-1], points[..., -1] = factors.reshape(*points.shape[:3], -1), last
    return points


def back_off(points: Complex, source: Transmitter, relay: Transmitter) -> Complex:
    """Turn the relay down to where the hops' SINRs would be equal if both nodes sent all the time."""
    first, second = 1 + mean_gain(source.wanted), 1 + mean_gain(relay.wanted)
    power = np.sqrt(first / np.maximum(first, second * relay.leak * mean_gain(relay.unwanted)))
    points[:, :, 2:, :-1] *= np.sqrt(power)[:, None, None, None]
    points[:, :, 2:, -1].real = np.sqrt((1 + UNUSED_AMPLITUDE**2 - power) / 2)[:, None, None]
    return points


def mean_gain(h: Complex) -> Real:
    """The mean squared magnitude of each matrix."""
    return _powers(h).mean(axis=(-2, -1))


def _powers(h: Complex) -> Real:
    return h.real * h.real + h.imag * h.imag


@cache
def _plan(starts: tuple[Start, ...], n_s: int, n_r: int) -> tuple[dict[tuple[int, str], Real], Complex]:
    """For each node and basis, the amplitudes ``(starts, period, column)``; and the points' last entries."""
    distinct: dict[tuple[Columns, ...], Start] = {}
    for start in starts:  # with few antennas, many coincide
        sends = [(pattern, n_s) for pattern in start.source] + [(pattern, n_r) for pattern in start.relay]
        distinct.setdefault(tuple(_columns(pattern, size, start.faint) for pattern, size in sends), start)
    amplitudes: dict[tuple[int, str], Real] = {}
    last = np.empty((len(distinct), 4), complex)
    for row, (lanes, start) in enumerate(distinct.items()):
        roots = np.sqrt([start.share, 1 - start.share] * 2)
        last[row] = (0.0 if start == HALF_DUPLEX else UNUSED_AMPLITUDE) + 1j * roots
        for lane, (basis, columns) in enumerate(lanes):
            scales = amplitudes.setdefault((lane // 2, basis), np.zeros((len(distinct), 2, len(columns))))
            scales[row, lane % 2] = roots[lane] * np.array(columns)
    return amplitudes, last


def _columns(pattern: str, size: int, faint: float) -> Columns:
    """Unit power in all, unless the pattern is off or quiet."""
    if pattern in (OFF, QUIET):
        basis, amplitude = ("even", 10 * faint) if pattern == OFF else (QUIET, 0.5)
        return basis, (amplitude / size**0.5,) * size
    amount, basis = pattern.split()
    counts = {"one": 1, "second": 2, "third": 3, "half": (size + 1) // 2, "most": size - 1, "all": size}
    count = min(max(counts[amount], 1), size)
    used = range(count - 1 if amount in ("second", "third") else 0, count)
    columns = tuple((1.0 if rank in used else faint) / len(used) ** 0.5 for rank in range(size))
    return "even" if len(used) == size else basis, columns
