"""Packets without a radio: a payload to a frame's symbols and back, rate choice, and ARQ.

docs/coding.md explains the format.
"""

from testbed.link.arq import DeliveryError, Reassembly, RelayQueue, SourceQueue
from testbed.link.mcs import MCS_TABLE, Mcs
from testbed.link.packing import (
    DecodedStream,
    PackedFrame,
    UnpackedStream,
    decode_frame,
    frame_capacity,
    pack_frame,
    unpack_stream,
)
from testbed.link.pieces import MAX_TRANSFER_BYTES, OFFSET_MODULUS, Piece, Span, Transfer
from testbed.link.rate_control import BurstCount, OuterLoop, RateControl, choose_mcs, effective_sinr_db
from testbed.link.stream import Header, stream_layout

__all__ = [
    "MAX_TRANSFER_BYTES",
    "MCS_TABLE",
    "OFFSET_MODULUS",
    "BurstCount",
    "DecodedStream",
    "DeliveryError",
    "Header",
    "Mcs",
    "OuterLoop",
    "PackedFrame",
    "Piece",
    "RateControl",
    "Reassembly",
    "RelayQueue",
    "SourceQueue",
    "Span",
    "Transfer",
    "UnpackedStream",
    "choose_mcs",
    "decode_frame",
    "effective_sinr_db",
    "frame_capacity",
    "pack_frame",
    "stream_layout",
    "unpack_stream",
]
