"""Relaying a file: check it, send it, compare the hashes, and store the copy with a report."""

import hashlib
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from testbed.analysis.packets import PacketResult, review_packets, with_file
from testbed.analysis.user_algorithms import Canceller, UserAlgorithms
from testbed.config.bench import Config
from testbed.errors import InputError, StorageError, TestbedError
from testbed.events import Listener, listener
from testbed.experiment.bench import open_bench
from testbed.experiment.loop import check_run
from testbed.experiment.relaying.delivery import check_size
from testbed.experiment.relaying.sending import Sending
from testbed.files.atomic import check_free, new_folder
from testbed.files.keeping import Keeper, Writer, keep_remains
from testbed.files.send_folder import SEND_FOLDER, copy_path, write_copy
from testbed.link.log import SentFile
from testbed.model import Design, DesignFunction
from testbed.outcome import Outcome
from testbed.records.calibration import Calibration
from testbed.workflows.run import beside, write_packets_report

_NAME_BYTES = 255  # the limit of ext4, APFS and most other file systems
_FOLDER_BYTES = 1 << 20  # without captures, which are left out where they have no room


def send_file(
    config: Config,
    file: str | Path,
    out: str | Path,
    *,
    calibration: Calibration | None = None,
    progress: Callable[[int, int], None] | None = None,
    on_event: Listener | None = None,
    design: Design | DesignFunction | None = None,
    canceller: Canceller | None = None,
    design_name: str | None = None,
    captures: bool = True,
    stream: bool = True,
) -> dict[str, Any]:
    """Relay ``file`` through the config's radios, and store the copy in the new folder ``out``.

    Returns what ``testbed send --json`` prints; ``received`` is the copy's path. ``progress`` is given the
    bytes that have arrived and the file's size, and ``on_event`` the same as a ``Count``. ``design`` and
    ``canceller`` are as in ``run_loop``.

    The file is streamed if all the radios can, unless ``stream`` is False or you give a ``canceller``.
    Otherwise, or if the stream cannot carry it, each frame is repeated and captured.

    A hop that fails raises ``RadioError``. Once the radios are open, any error carries the figures so far as
    its ``result``, and the folder that holds them, if any, as its ``out``.
    """
    own, out = UserAlgorithms(design, canceller, design_name), Path(out)
    check_run(config, packets=True)
    with _opened(Path(file), config) as (sent, payload), _nameless_file(out, sent.size) as copy:
        sending = None
        try:
            with open_bench(config) as bench:
                sending = Sending(bench, calibration, own, sent, payload, copy)
                sending.run(listener(on_event, count=progress), stream=stream, keep_captures=captures)
                if _sha256(copy) != sent.sha256:
                    raise InputError(f"the copy's hash differs: {file} has changed since it was first read")
                sent.delivered = True
        except BaseException as error:
            if sending is None or not sending.attempts:
                raise
            if not sent.delivered:
                return _keep_failure(error, sending, sent, out, captures).unwrap()
            # A radio that fails to close takes nothing from a copy that has arrived.
            return _keep(sending.conclude(), sent, copy, out, captures, error).unwrap()
        return _keep(sending.conclude(), sent, copy, out, captures).unwrap()


def analyze_send(folder: Path) -> PacketResult:
    """Decode the stored captures again, and check the copy's hash again."""
    manifest, record = SEND_FOLDER.read(folder)
    sent, path = manifest.file, copy_path(folder, manifest.file)
    result = with_file(review_packets(record, UserAlgorithms(), sent.rate_predicted, manifest.stream), sent)
    if sent.delivered:
        try:
            with path.open("rb") as copy:
                fault = "" if _sha256(copy) == sent.sha256 else "has changed since it arrived"
        except OSError as error:
            fault = f"cannot be read: {error.strerror}"
        result.summary["received"] = None if fault else str(path)
        if fault:
            result.summary.update(delivered=False, copy_fault=f"the copy {path} {fault}")
    return result


def _keep(
    result: PacketResult,
    sent: SentFile,
    copy: BinaryIO,
    out: Path,
    captures: bool,
    failure: BaseException | None = None,
) -> Outcome[dict[str, Any]]:
    keeper, save = Keeper(), partial(_save, result, sent, copy, captures=captures)
    less: dict[str, Writer] = {"without its page and captures": partial(save, report=False, captures=False)}
    place = keeper.store(out, save, or_else=less)
    summary = result.summary | {"received": place and str(copy_path(place, sent))}
    return keeper.outcome(summary, place, failure)


def _keep_failure(
    error: BaseException, sending: Sending, sent: SentFile, out: Path, captures: bool
) -> Outcome[dict[str, Any]]:
    """Store a failed transfer's figures beside ``out``, unless the user ended the work."""
    wanted = isinstance(error, TestbedError)
    result = sending.conclude(str(error) or "interrupted", decode=wanted)
    error.add_note(f"{result.summary['bytes']:,} of {sent.size:,} bytes arrived, so there is no copy")
    outcome = Outcome(result.summary, error)
    if wanted and result.record.steps:
        save = partial(_save, result, sent, None, captures=captures)
        return keep_remains(outcome, beside(out), save, "what was measured")
    return outcome


def _save(
    result: PacketResult,
    sent: SentFile,
    copy: BinaryIO | None,
    folder: Path,
    *,
    captures: bool,
    report: bool = True,
) -> None:
    with new_folder(folder) as scratch:
        summary = result.summary | {"received": copy and copy_path(Path(), sent).as_posix()}
        SEND_FOLDER.write(scratch, result.record, summary, captures=captures, file=sent, stream=result.stream)
        if copy:
            write_copy(scratch, sent, copy)
        if report:
            write_packets_report(result, scratch / "report.html")


@contextmanager
def _opened(path: Path, config: Config) -> Iterator[tuple[SentFile, BinaryIO]]:
    try:
        # Opening a pipe would wait for its writer, and lost bytes must be read twice.
        if not stat.S_ISREG((status := path.stat()).st_mode):
            raise InputError(f"{path} is not an ordinary file: put what it holds into one, and send that")
        check_size(path, status.st_size, config)
        payload = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    with payload:
        sent = SentFile(name=_storable_name(path), size=status.st_size, sha256=_sha256(payload))
        if payload.tell() != sent.size:
            raise InputError(f"{path} does not have the size that it reports: send a copy of it")
        yield sent, payload


def _storable_name(path: Path) -> str:
    """Make a name that JSON and any common disk can hold. Bytes that are not UTF-8 triple in length."""
    stem, suffix = (os.fsencode(part).decode(errors="replace") for part in (path.stem, path.suffix))
    suffix = suffix if len(suffix.encode()) < _NAME_BYTES else suffix[:16]
    return stem.encode()[: _NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix


@contextmanager
def _nameless_file(out: Path, size: int) -> Iterator[BinaryIO]:
    """Open a file with no name on the disk of ``out``, so that a part of a copy is never left."""
    check_free(out, folder=True)
    folder = next(place for place in (out.absolute(), *out.absolute().parents) if place.is_dir())
    try:
        # The copy stands twice on the disk while it is stored, beside the captures and the report.
        if (free := shutil.disk_usage(folder).free) < (needed := 2 * size + _FOLDER_BYTES):
            raise StorageError(
                f"{out} needs {needed:,} bytes on its disk, which has {free:,}: choose another --out"
            )
        copy = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"cannot write {out}: {error.strerror}") from error
    try:
        yield copy
    finally:
        with suppress(OSError):  # a full disk has been reported, and closing tries the same write again
            copy.close()


def _sha256(file: BinaryIO) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
