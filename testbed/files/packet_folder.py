"""What the folders of ``send`` and ``stream`` share: totals, the last sounding, and a few frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from testbed.config.bench import RadioName
from testbed.config.tables import check_format, read_json, read_text, validate
from testbed.errors import InputError
from testbed.files.atomic import to_json
from testbed.files.csv_table import write_table
from testbed.files.steps import StepEntry, describe_steps, read_steps, write_steps
from testbed.link.history import history_table
from testbed.link.log import PacketLog
from testbed.records.run import CHOSEN, RunRecord, RunSetup
from testbed.records.stream import StreamRecord


class PacketManifest(BaseModel):
    """The entries that both manifests have."""

    version: int = 1
    setup: RunSetup
    packets: PacketLog
    stream: StreamRecord | None = None  # None: the frames were repeated
    listened: list[RadioName] = []
    takes: dict[RadioName, StepEntry] | None  # None: the captures were not kept


Manifest = TypeVar("Manifest", bound=PacketManifest)


@dataclass(frozen=True)
class PacketFolder(Generic[Manifest]):
    """One kind of folder: the name of its manifest, the format and version in that, and its entries."""

    manifest: str
    format: str
    version: int
    entries: type[Manifest]

    def holds(self, folder: Path) -> bool:
        """Whether this is such a folder."""
        return (folder / self.manifest).is_file()

    def write(
        self, folder: Path, record: RunRecord, summary: Mapping[str, Any], *, captures: bool, **entries: Any
    ) -> None:
        """Write the manifest with these further ``entries``, the figures, the config and the captures."""
        manifest = self.entries(
            version=self.version,
            setup=record.setup,
            packets=record.packets[CHOSEN],
            takes=describe_steps(record) if captures else None,
            listened=list(record.listening),
            **entries,
        )
        stored = {"format": self.format} | manifest.model_dump()
        for name, content in ((self.manifest, stored), ("summary.json", summary)):
            (folder / name).write_text(to_json(dict(content)) + "\n", encoding="utf-8")
        (folder / "config.toml").write_text(record.config_text, encoding="utf-8")
        if manifest.stream and manifest.stream.history:
            write_table(folder / "history.csv", history_table(manifest.stream.history))
        if captures:
            write_steps(folder, record)

    def read(self, folder: Path) -> tuple[Manifest, RunRecord]:
        """Return what ``write`` stored, checked against its manifest."""
        path = folder / self.manifest
        data = read_json(path)
        check_format(data, self.format, self.version, path)
        manifest = validate(self.entries, data, path)
        if manifest.takes is None:
            raise InputError(f"{folder} was stored without captures, so its figures are only in summary.json")
        record = RunRecord(
            manifest.setup, read_text(folder / "config.toml"), {}, packets={CHOSEN: manifest.packets}
        )
        record.streamed = manifest.stream is not None
        read_steps(path, manifest.takes, record, manifest.listened, whole=bool(manifest.packets.soundings))
        return manifest, record
