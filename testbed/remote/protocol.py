"""The messages between a node and its clients: a JSON header, then at most one frame of raw samples.

docs/protocol.md is the reference.
"""

import json
import time
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
import pydantic_core
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from testbed.files.tables import Table
from testbed.radio import RadioInfo, Samples, Settings
from testbed.remote.failures import Failure, ProtocolError, VersionError

VERSION = 1
MAX_HEADER_BYTES = 1 << 14
MAX_SAMPLE_BYTES = 1 << 26
MAX_FRAME_BYTES = MAX_SAMPLE_BYTES + 1024  # ZeroMQ counts CURVE's envelope too
MAX_ID = 2**53  # the largest that every JSON reader keeps exact
LEASE_S = 2.0  # leaves a second of the promised three to silence the radio
HEARTBEAT_S = 0.25
SAMPLE = np.dtype("<c8")

Frames: TypeAlias = Sequence[Any]  # bytes, or anything else with the buffer protocol
Count = Annotated[int, Field(ge=1, le=MAX_SAMPLE_BYTES // SAMPLE.itemsize)]
Token = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Label = Annotated[str, Field(pattern=r"^[ -~]{1,100}$")]  # it reaches terminals and logs


class _Message(Table):
    version: int


class Heartbeat(_Message):
    op: Literal["heartbeat"]
    lease: Token


class _Request(_Message):
    id: int = Field(ge=0, le=MAX_ID)


class Describe(_Request):
    op: Literal["describe"]


class Open(_Request):
    op: Literal["open"]
    radio: Label
    owner: Label
    nonce: Token  # tells a repeated request from a second client


class Stop(_Request):
    op: Literal["stop", "close"]
    lease: Token


class Timed(_Request):
    lease: Token
    deadline_s: float  # on the node's clock


class Configure(Timed):
    op: Literal["configure"]
    settings: Settings


class Transmit(Timed):
    op: Literal["transmit"]
    shape: tuple[Count, Count]


class TakeCapture(Timed):
    op: Literal["capture"]
    count: Count


Call: TypeAlias = Configure | Transmit | TakeCapture | Stop
Request: TypeAlias = Call | Describe | Open | Heartbeat
_REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="op")])


class Reply(BaseModel):
    """Every key that a reply can have. Unknown ones are passed over, so that nodes can gain some."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    id: int | None
    node: str
    clock_s: float
    error: Failure | None = None
    radios: list[str] | None = None
    lease: Token | None = None
    info: RadioInfo | None = None
    settings: Settings | None = None
    shape: tuple[Count, Count] | None = None
    clipped: bool | None = None
    temperature_c: float | None = None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else vars(value)


_ENCODER = json.JSONEncoder(default=_plain, allow_nan=False, separators=(",", ":"), check_circular=False)


def encode(header: Mapping[str, Any], samples: Samples | None = None) -> Frames:
    """A message's frames. Samples are not copied if they are in wire order already."""
    if samples is None:
        return [_ENCODER.encode({"version": VERSION, **header}).encode()]
    return [*encode({**header, "shape": samples.shape}), np.ascontiguousarray(samples, SAMPLE)]


def encode_reply(
    node: str, number: int | None, keys: Mapping[str, Any], samples: Samples | None = None
) -> Frames:
    """A reply's frames, with the keys that every reply has."""
    return encode({"id": number, "node": node, "clock_s": time.monotonic(), **keys}, samples)


def read_envelope(frames: Frames) -> dict[str, Any]:
    """The header as a plain object, of whatever version."""
    if (size := len(frames[0])) > MAX_HEADER_BYTES:
        raise ProtocolError(f"the header has {size:,} bytes, and the limit is {MAX_HEADER_BYTES:,}")
    try:
        header = pydantic_core.from_json(bytes(frames[0]), allow_inf_nan=False, cache_strings=False)
    except ValueError as error:
        raise ProtocolError(f"the first frame is not JSON: {error}") from None
    if not isinstance(header, dict):
        raise ProtocolError("the header is not a JSON object")
    return header


def request_id(envelope: Mapping[str, Any]) -> int | None:
    """The id that a refusal can carry."""
    number = envelope.get("id")
    return number if type(number) is int and 0 <= number <= MAX_ID else None


def check_version(envelope: Mapping[str, Any]) -> None:
    """Refuse another version, before anything else in its header is judged."""
    version = envelope.get("version")
    if type(version) is not int or version != VERSION:
        raise VersionError(
            f"a message has protocol version {version!r:.20}, and its reader speaks {VERSION}: "
            "install the same release of fd-testbed on both computers"
        )


def decode_request(frames: Frames) -> tuple[Request, Samples | None]:
    """Check a request whose envelope and version were accepted."""
    try:
        request = _REQUEST.validate_json(bytes(frames[0]))
    except ValidationError as error:
        raise ProtocolError(_first_fault(error)) from None
    return request, _samples(frames, request.shape if isinstance(request, Transmit) else None)


def decode_reply(frames: Frames) -> tuple[Reply, Samples | None]:
    """Check a reply."""
    check_version(read_envelope(frames))
    try:
        reply = Reply.model_validate_json(bytes(frames[0]))
    except ValidationError as error:
        raise ProtocolError(_first_fault(error)) from None
    return reply, _samples(frames, reply.shape)


def _samples(frames: Frames, shape: tuple[int, int] | None) -> Samples | None:
    if len(frames) != (expected := 1 if shape is None else 2):
        raise ProtocolError(
            f"this message takes {expected} frame(s): a header, and samples if it has a shape"
        )
    if shape is None:
        return None
    size = shape[0] * shape[1] * SAMPLE.itemsize
    if size > MAX_SAMPLE_BYTES:
        raise ProtocolError(f"shape {shape} is over the limit of {MAX_SAMPLE_BYTES:,} bytes of samples")
    if len(frames[1]) != size:
        raise ProtocolError(f"shape {shape} takes {size:,} bytes of complex64, not {len(frames[1]):,}")
    samples = np.frombuffer(frames[1], SAMPLE).reshape(shape)
    return samples if samples.flags.aligned and samples.flags.writeable else samples.copy()


def _first_fault(error: ValidationError) -> str:
    fault = error.errors(include_input=False, include_url=False)[0]
    place = ".".join(str(part) for part in fault["loc"]) or "op"
    return f"bad header at {place!r:.80}: {fault['msg']:.200}"
