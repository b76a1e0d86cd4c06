"""Errors on the wire: their kind and their causes survive the trip, and their text stays text."""

from dataclasses import dataclass

from testbed.errors import InputError, RadioBusyError, RadioError, SpoiledCaptureError, TestbedError

_MAX_CAUSES = 3
# In characters. Together they fit a header even if JSON escapes every one.
_MESSAGE_LIMIT = 700
_CAUSE_LIMIT = 180


class ProtocolError(RadioError):
    """A message breaks the protocol."""


class VersionError(ProtocolError):
    """The two ends speak different versions of the protocol."""


class LeaseLostError(RadioError):
    """The client no longer owns the radio, which the node has silenced."""


class LateError(RadioError):
    """A request's deadline passed before the radio was free. It was not carried out."""


class RemoteCause(Exception):
    """What an error on a node was raised from: its type and message there."""


_KINDS: dict[str, type[TestbedError]] = {  # subclasses stand before their bases
    "version": VersionError,
    "protocol": ProtocolError,
    "lease": LeaseLostError,
    "late": LateError,
    "busy": RadioBusyError,
    "spoiled": SpoiledCaptureError,
    "input": InputError,
    "radio": RadioError,
}


@dataclass(frozen=True)
class Failure:
    """The ``error`` object of a reply."""

    kind: str
    message: str
    causes: tuple[str, ...] = ()

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Describe an error for the client."""
        kind = next((kind for kind, base in _KINDS.items() if isinstance(error, base)), "internal")
        text = f"unexpected {type(error).__name__}: {error}" if kind == "internal" else str(error)
        message = "; ".join([text, *getattr(error, "__notes__", [])])
        causes: list[str] = []
        while error.__cause__ and len(causes) < _MAX_CAUSES:
            error = error.__cause__
            causes.append(_printable(f"{type(error).__name__}: {error}")[:_CAUSE_LIMIT])
        return cls(kind, _printable(message[:_MESSAGE_LIMIT]), tuple(causes))

    def as_error(self, place: str) -> TestbedError:
        """The error to raise on the client. A kind from a later release is a ``RadioError``."""
        error = _KINDS.get(self.kind, RadioError)(_printable(f"{place}: {self.message}"))
        last: BaseException = error
        for cause in self.causes:
            last.__cause__ = last = RemoteCause(_printable(cause))
        return error


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
