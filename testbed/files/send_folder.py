"""The folder of a relayed file. docs/relaying.md describes it."""

import shutil
from pathlib import Path
from typing import BinaryIO

from testbed.files.packet_folder import PacketFolder, PacketManifest
from testbed.link.log import SentFile


class _Manifest(PacketManifest):
    file: SentFile


SEND_FOLDER = PacketFolder("send.json", "fd-testbed send", 3, _Manifest)  # version 3 may hold a stream


def copy_path(folder: Path, file: SentFile) -> Path:
    """The copy has a folder to itself, so that it can keep any name."""
    return folder / "received" / file.name


def write_copy(folder: Path, file: SentFile, copy: BinaryIO) -> None:
    """Store the bytes that arrived."""
    path = copy_path(folder, file)
    path.parent.mkdir()
    copy.seek(0)
    with path.open("xb") as target:
        shutil.copyfileobj(copy, target)
