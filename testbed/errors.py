"""The errors that the testbed raises on purpose. Each message names the cause and the remedy."""


class TestbedError(Exception):
    """The base of every error that the testbed raises on purpose."""

    __test__ = False  # its name would make pytest collect it
    exit_status = 1


class InputError(TestbedError, ValueError):
    """A config, file, option or setting cannot be used."""

    exit_status = 2


class WiringError(InputError):
    """The bench is not wired as its config says, so that a receiver could be damaged."""


class StorageError(InputError):
    """A result cannot be written where it was asked for."""


class NameTakenError(StorageError):
    """Something has that name already."""


class RadioError(TestbedError):
    """A radio, or the network on the way to it, failed."""

    exit_status = 3


class RadioBusyError(RadioError):
    """Someone else owns the radio."""


class OverloadError(RadioError):
    """A signal is too strong for a receiver. The radios still work."""


class SpoiledCaptureError(RadioError):
    """A capture lost samples or lacks the signal that was sent. Another try may succeed."""


class StreamStoppedError(RadioError):
    """A stream was used after its radio had been stopped."""


class TooSlowError(RadioError):
    """The host, or its link to a radio, cannot keep up with a stream. The radios still work."""


class NoPilotError(InputError):
    """A capture does not hold the pilots that were sent."""
