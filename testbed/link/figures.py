"""Counting air time and payload into a delivered rate. docs/relaying.md lists the keys."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from scipy.special import betaincinv

from testbed.arrays import to_db
from testbed.dsp.waveforms import Band
from testbed.link.log import HopTotals, PacketLog

_STAGES = {
    "room_and_equaliser": "bits_per_cell",
    "pilots_and_prefixes": "gaussian_bits",
    "code_and_margin": "message_bits",
    "headers_and_checksums": "payload_bits",
    "lost_blocks": "intact_bits",
}


def packet_figures(
    log: PacketLog,
    band: Band,
    sample_rate_hz: float,
    predicted: float | None,
    measured: float | None = None,
    *,
    elapsed_s: float | None = None,
) -> dict[str, Any]:
    """Sum up a log. The delivered rate is the payload that arrived, over all air time × the bandwidth.

    The air time is that of the frames, or all of a stream's ``elapsed_s``.
    """
    frames, bandwidth_hz = sum(log.frames), band.occupancy * sample_rate_hz
    frames_s = frames * band.period / sample_rate_hz
    air_time_s, bits = frames_s if elapsed_s is None else elapsed_s, 8 * log.delivered_bytes
    rate = bits / (air_time_s * bandwidth_hz) if air_time_s else 0.0
    lost_to: dict[str, float] = {}
    if frames and air_time_s and predicted is not None:
        while_framed = bits / (min(frames_s, air_time_s) * bandwidth_hz)  # the last may be only queued
        lost_to = _losses(log, band, predicted, measured, while_framed)
        lost_to |= {} if elapsed_s is None else {"soundings_and_gaps": while_framed - rate}
    return {
        "rate_delivered": rate,
        "delivered_mbit_s": rate * bandwidth_hz / 1e6,
        "bandwidth_hz": bandwidth_hz,
        "delivered_bytes": log.delivered_bytes,
        "frames": frames,
        "frames_by_period": log.frames,
        "air_time_s": air_time_s,
        "soundings": log.soundings,
        "sounding_s": log.sounding_s,
        "pauses_s": max(0.0, log.relaying_s - air_time_s) if elapsed_s is None else 0.0,
        "retaken_captures": log.retaken_captures,
        "longest_queue_bytes": log.longest_queue_bytes,
        **_error_figures(log.hops.values()),
        "hops": {  # a stream ends with frames on their way, which are in no hop's totals
            hop: _hop(totals, frames if elapsed_s is None else totals.frames)
            for hop, totals in log.hops.items()
        },
        "rate_lost_to": lost_to,
        "failure": log.failure,
    }


def _hop(totals: HopTotals, frames: int) -> dict[str, Any]:
    streams = [
        {
            "period": each.period,
            "stream": each.stream,
            "frames": each.frames,
            "last_scheme": each.scheme,
            "bits_per_cell": each.message_bits / max(each.frames, 1),
            "evm_db": to_db(each.squared_error / each.found) if each.found and each.squared_error else None,
            "blocks": each.blocks,
            "failed_blocks": each.failed_blocks,
        }
        for each in sorted(totals.streams, key=lambda each: (each.period, each.stream))
    ]
    return {
        "mean_power": totals.energy / max(frames, 1),
        "resent_bytes": totals.lost_bytes,
        "hit_frames": totals.hit_frames,
        **_error_figures([totals]),
        "streams": streams,
    }


def _error_figures(hops: Iterable[HopTotals]) -> dict[str, Any]:
    """Pool the block errors and the EVM of the streams that carried blocks.

    A frame's blocks tend to fail together, so the 95 % interval (Clopper and Pearson's) counts frames.
    """
    by_hop = [[each for each in hop.streams if each.blocks] for hop in hops]
    streams = [each for hop in by_hop for each in hop]
    blocks, failed = sum(each.blocks for each in streams), sum(each.failed_blocks for each in streams)
    found, error = sum(each.found for each in streams), sum(each.squared_error for each in streams)
    interval = None
    if blocks:
        frames = sum(
            max((min(each.frames, each.blocks) for each in hop if each.period == period), default=0)
            for hop in by_hop
            for period in (1, 2)
        )
        bad, good = frames * failed / blocks, frames * (blocks - failed) / blocks
        interval = [
            float(betaincinv(bad, good + 1, 0.025)) if bad else 0.0,
            float(betaincinv(bad + 1, good, 0.975)) if good else 1.0,
        ]
    return {
        "blocks": blocks,
        "failed_blocks": failed,
        "block_error_rate": failed / blocks if blocks else None,
        "block_error_rate_interval": interval,
        "evm_db": to_db(error / found) if found and error else None,
    }


def _losses(
    log: PacketLog, band: Band, predicted: float, measured: float | None, delivered: float
) -> dict[str, float]:
    """Give what the slower hop's rate loses at each stage, so that the losses add up exactly."""
    uses = band.period * band.occupancy
    rates = {"": predicted} | ({} if measured is None else {"model_error": measured})
    for cause, total in _STAGES.items():
        slower = min(getattr(hop, total) / max(hop.frames, 1) for hop in log.hops.values())
        rates[cause] = slower / (1 if total == "bits_per_cell" else uses)
    rates["idle_time"] = delivered
    return {cause: rates[before] - rates[cause] for before, cause in pairwise(rates)}
