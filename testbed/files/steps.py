"""Each step's frames and captures, in the ``captures`` of a result folder and in its manifest."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from testbed.config.bench import RadioName
from testbed.errors import InputError
from testbed.files.captures import read_capture, read_frame, write_capture, write_frame
from testbed.files.stored_arrays import read_array, read_arrays
from testbed.phy.frame import LONGEST_SLOT, FrameFormat, Layout
from testbed.records.listening import Listening
from testbed.records.run import RunRecord, StepCaptures


class _FormatEntry(BaseModel):
    symbols: int = Field(ge=2)
    prefix: int = Field(ge=0)
    pilot_spacing: int = Field(ge=2)


class StepEntry(BaseModel):
    """What a manifest says of one step."""

    sent: list[RadioName]
    heard: list[RadioName]  # the radios that captured; the stored key keeps its released name
    formats: dict[Literal["source", "relay"], _FormatEntry] = {}
    backoff_db: dict[RadioName, Annotated[float, Field(ge=-400, le=0)]] = {}
    more: dict[RadioName, Annotated[int, Field(ge=0, le=4096)]] = {}  # captures in later turns


def describe_steps(record: RunRecord) -> dict[str, StepEntry]:
    """The manifest's entries."""
    return {
        name: StepEntry.model_validate(
            {"sent": list(step.sent), "heard": list(step.received), "backoff_db": step.backoff_db}
            | {"more": {radio: len(captures) for radio, captures in step.more.items()}}
            | {"formats": {sender: asdict(layout.format) for sender, layout in step.layouts.items()}}
        )
        for name, step in record.steps.items()
    }


def write_steps(folder: Path, record: RunRecord) -> None:
    """Write ``folder / "captures"``."""
    folder = folder / "captures"
    folder.mkdir()
    precoders: dict[str, Any] = {
        f"{name}_{sender}": layout.precoders
        for name, step in record.steps.items()
        for sender, layout in step.layouts.items()
    }
    np.savez(folder / "precoders.npz", **precoders)
    for name, step in record.steps.items():
        for radio, frame in step.sent.items():
            write_frame(
                folder / f"{name}_{radio}_tx",
                frame,
                sample_rate_hz=record.setup.sample_rate_hz,
                frequency_hz=record.setup.frequency_hz,
                description=f"What the {radio} streamed during {name}"
                if _is_stretch(record, name)
                else f"The frame that the {radio} repeated during {name}",
            )
        for radio, capture in step.received.items():
            for number, each in enumerate([capture, *step.more.get(radio, [])]):
                write_capture(
                    _capture_path(folder, name, radio, number),
                    each,
                    f"What the {radio} received during {name}",
                )
    found = {
        f"{radio}_{key}": value
        for radio, each in record.listening.items()
        for key, value in vars(each).items()
        if value is not None
    }
    np.savez(folder / "listening.npz", **found)


def read_steps(
    manifest: Path,
    entries: Mapping[str, StepEntry],
    record: RunRecord,
    listened: Iterable[str],
    *,
    whole: bool = True,
) -> None:
    """Fill the record with a manifest's steps. If ``whole``, none that it needs may be missing."""
    for name, entry in entries.items():
        step = record.steps[name] = _read_step(manifest, name, entry, record)
        for sender, form in entry.formats.items():
            step.layouts[sender] = _read_layout(manifest, name, sender, form, record)
    record.listening = {radio: _read_listening(manifest, radio, record) for radio in listened}
    if whole and (missing := record.missing()):
        raise InputError(f"{manifest} does not list {missing[0]}: restore it from a copy")


def _is_stretch(record: RunRecord, step: str) -> bool:
    return record.streamed and any(step in log.kept for log in record.packets.values())


def _capture_path(folder: Path, step: str, radio: str, number: int) -> Path:
    return folder / f"{step}_{radio}_rx{number + 1 if number else ''}"


def _read_listening(manifest: Path, radio: str, record: RunRecord) -> Listening:
    if radio not in record.setup.radios:
        raise InputError(f"{manifest}: listened names an unknown radio, {radio}")
    path, square = (
        manifest.parent / "captures" / "listening.npz",
        (record.setup.radios[radio].rx_antennas,) * 2,
    )
    seconds, duty, burst_s = (
        float(read_array(path, f"{radio}_{key}", ()).real) for key in ("seconds", "duty", "burst_s")
    )
    steady, bursts = (
        read_array(path, f"{radio}_steady", (None, *square)),
        read_array(path, f"{radio}_bursts", square),
    )
    stored = read_arrays(path)  # earlier runs lack these two
    floors = read_array(path, f"{radio}_floors", (None, 2)).real if f"{radio}_floors" in stored else None
    lower_bound = bool(np.any(stored.get(f"{radio}_lower_bound")))
    return Listening(seconds, steady, bursts, duty, burst_s, floors, lower_bound)


def _read_step(manifest: Path, name: str, entry: StepEntry, record: RunRecord) -> StepCaptures:
    radios, step = record.setup.radios, StepCaptures(backoff_db=entry.backoff_db)
    if unknown := {*entry.sent, *entry.heard} - set(radios):
        raise InputError(f"{manifest}: takes.{name} names an unknown radio, {min(unknown)}")
    for radio in entry.sent:
        length = record.band.capture_length if _is_stretch(record, name) else record.band.period
        shape = (radios[radio].tx_antennas, length)
        step.sent[radio] = read_frame(manifest.parent / "captures" / f"{name}_{radio}_tx", shape)
    for radio in entry.heard:
        shape = (radios[radio].rx_antennas, record.band.capture_length)
        paths = (
            _capture_path(manifest.parent / "captures", name, radio, n)
            for n in range(1 + entry.more.get(radio, 0))
        )
        step.received[radio], *more = (read_capture(path, shape) for path in paths)
        step.more |= {radio: more} if more else {}
    return step


def _read_layout(manifest: Path, step: str, sender: str, entry: _FormatEntry, record: RunRecord) -> Layout:
    setup = record.setup
    if sender in setup.radios:
        antennas = setup.radios[sender].tx_antennas
    else:
        antennas = record.assumed["sr"].shape[-1] if "sr" in record.assumed else 0
    form = FrameFormat(setup.frame_samples, setup.occupancy, **entry.model_dump())
    if not form.prefix < form.fft_size <= LONGEST_SLOT or len(form.subcarriers) < 2:
        raise InputError(f"{manifest}: takes.{step}.formats.{sender} is no frame: restore it from a copy")
    path = manifest.parent / "captures" / "precoders.npz"
    return Layout(form, read_array(path, f"{step}_{sender}", (None, antennas, None)), sender)
