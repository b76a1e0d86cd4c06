"""A link as a config states it: a Rayleigh draw, a matrix, or a variable in a channel file."""

from pathlib import Path

import numpy as np
from pydantic import Field, model_validator

from testbed.arrays import Complex, complex_normal, from_db, mean_power
from testbed.errors import InputError
from testbed.files.tables import Table
from testbed.model import MAX_ANTENNAS


class LinkTable(Table):
    """``snr_db`` scales a Rayleigh draw, or the given matrix, which then keeps its own gain too."""

    snr_db: float | None = Field(default=None, ge=-200, le=150)
    real: list[list[float]] | None = None
    imag: list[list[float]] | None = None
    file: str | None = None  # PATH, or PATH:VARIABLE

    @model_validator(mode="after")
    def _one_source(self) -> "LinkTable":
        typed = self.real is not None or self.imag is not None
        if typed and self.file is not None:
            raise ValueError("give a matrix (real, imag) or a file, not both")
        if not typed and self.file is None and self.snr_db is None:
            raise ValueError("give snr_db, a matrix (real, imag) or a file")
        return self

    def matrix(
        self,
        link: str,
        shape: tuple[int, int],
        rng: np.random.Generator,
        config_path: Path,
        table: str,
        *,
        exact: bool = False,
    ) -> Complex:
        """The channel in noise units, for unit transmit power. ``table`` names the place in messages.

        With ``exact``, a draw has the stated gain itself, not only on average over draws.
        """
        place = f"{config_path}: {table}.{link}"
        if self.file is not None:
            from testbed.files.channel_file import read_channel_matrix

            h = read_channel_matrix(self.file, config_path.parent, default_variable=f"H_{link}")
            _check_shape(h.shape, shape, f"{place}.file")
        elif self.real is None and self.imag is None:
            h = complex_normal(rng, shape)
            h /= np.sqrt(mean_power(h)) if exact else 1
        else:
            h = _part(self.real, shape, f"{place}.real") + 1j * _part(self.imag, shape, f"{place}.imag")
        if self.snr_db is not None and not h.any():
            raise InputError(f"{place}: snr_db cannot scale a matrix of zeros")
        h = h * np.sqrt(from_db(self.snr_db or 0.0))
        if not np.abs(h).max() < 1e9:
            raise InputError(f"{place}: the channel must be finite and under 180 dB")
        return h


class AssumedTable(Table):
    """The source, the destination and their links, on a bench that has only the relay."""

    source_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    destination_antennas: int = Field(default=1, ge=1, le=MAX_ANTENNAS)
    training: int = Field(default=50, ge=1)
    sr: LinkTable
    rd: LinkTable
    sd: LinkTable | None = None


def _part(rows: list[list[float]] | None, shape: tuple[int, int], place: str) -> Complex:
    if rows is None:
        return np.zeros(shape, dtype=complex)
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{place} has rows of different lengths")
    _check_shape(np.shape(rows), shape, place)
    return np.array(rows, dtype=complex)


def _check_shape(found: tuple[int, ...], shape: tuple[int, int], place: str) -> None:
    if found != shape:
        raise InputError(
            f"{place} has shape {found}, but the link has {shape[0]} receive antennas (rows) "
            f"and {shape[1]} transmit antennas (columns)"
        )
