"""The folder of a stream. docs/streaming.md describes it."""

from testbed.files.packet_folder import PacketFolder, PacketManifest
from testbed.records.stream import StreamRecord


class _Manifest(PacketManifest):
    stream: StreamRecord


STREAM_FOLDER = PacketFolder("stream.json", "fd-testbed stream", 1, _Manifest)
