"""Reading I/Q recordings from the files that people have. See docs/recordings.md."""

from testbed.files.recordings.combine import match_scale
from testbed.files.recordings.reader import read_recording
from testbed.files.recordings.recording import ReadOptions, Recording

__all__ = ["ReadOptions", "Recording", "match_scale", "read_recording"]
