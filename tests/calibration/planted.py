"""Recordings with known κ and β, made without any of the code under test."""

from dataclasses import dataclass

import numpy as np


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def gaussian(rng, antennas, count, occupancy=1.0):
    inside = np.abs(np.fft.fftfreq(count)) <= occupancy / 2
    return np.fft.ifft(np.fft.fft(normal(rng, antennas, count)) * inside) / np.sqrt(occupancy)


def ofdm(rng, antennas, count, size=64, used=26, prefix=16):
    symbols = np.zeros((antennas, count // (size + prefix) + 1, size), dtype=complex)
    for bins in (slice(1, used + 1), slice(-used, None)):
        symbols[..., bins] = 1j ** rng.integers(4, size=symbols[..., bins].shape)
    blocks = np.fft.ifft(symbols) * size / np.sqrt(2 * used)
    return np.concatenate([blocks[..., -prefix:], blocks], axis=-1).reshape(antennas, -1)[:, :count]


def power(rows):
    return np.mean(np.abs(rows) ** 2, axis=-1, keepdims=True)


def verdicts(radio):
    return {check.name: check.holds for check in radio.links[0].checks}


@dataclass
class Planted:
    tx: np.ndarray
    rx: np.ndarray
    noise: np.ndarray
    total_db: float  # the expected distortion over the signal, as both reach the receiver


def plant(
    rng,
    tx,
    receivers,
    kappa_db=-40.0,
    beta_db=-40.0,
    *,
    delay=7.3,
    echoes=((1.6, 0.4), (4.2, 0.15)),
    snr_db=60.0,
    heavy=False,
    amplifier=None,
    colour=None,
):
    """Pass ``tx`` round a circular channel: a main path and ``echoes`` of (extra delay, amplitude)."""
    antennas, count = tx.shape
    kappa, beta = (10 ** (np.reshape(value, (-1, 1)) / 10) for value in (kappa_db, beta_db))
    frequencies = np.fft.fftfreq(count)
    response = sum(
        size * normal(rng, receivers, antennas, 1) * np.exp(-2j * np.pi * frequencies * (delay + later))
        for later, size in ((0, 1), *echoes)
    )

    def through(rows):
        return np.fft.ifft(np.einsum("mnf,nf->mf", response, np.fft.fft(rows)))

    def distortion(ratio, rows):
        # Laplace-like bursts: a kurtosis of 12 against a Gaussian's 2
        tails = rng.exponential(size=rows.shape) / np.sqrt(2) if heavy else 1
        return np.sqrt(ratio * power(rows)) * tails * normal(rng, *rows.shape)

    clean = through(tx)
    error = distortion(kappa, tx)
    if colour is not None:
        error = np.fft.ifft(np.fft.fft(error) * colour(frequencies))
    rx = through((amplifier(tx) if amplifier else tx) + error)
    floor = np.sqrt(power(clean).mean() * 10 ** (-snr_db / 10))
    dc = 0.2 * normal(rng, receivers, 1)
    rx = rx + distortion(beta, clean) + floor * normal(rng, receivers, count) + dc
    arriving = np.sum(np.mean(np.abs(response) ** 2, axis=-1) * (kappa * power(tx)).T)
    total = (arriving + np.sum(beta * power(clean))) / power(clean).sum()
    return Planted(tx, rx, floor * normal(rng, receivers, count) + dc, 10 * np.log10(total))
