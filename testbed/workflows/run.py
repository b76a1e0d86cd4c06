"""Storing a result, and working it out again from what was stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from os.path import lexists
from pathlib import Path
from typing import Any

from testbed.analysis.packets import PacketResult
from testbed.analysis.result import RunResult, analyse, unfinished_summary
from testbed.analysis.user_algorithms import Canceller, UserAlgorithms
from testbed.errors import InputError
from testbed.files.atomic import new_folder
from testbed.files.keeping import Keeper, Writer, keep_remains
from testbed.files.run_folder import read_record, write_run, write_unfinished
from testbed.outcome import Outcome
from testbed.records.run import RunRecord


def save_run(result: RunResult, folder: str | Path, *, captures: bool = True, report: bool = True) -> None:
    """Write a result folder. It appears whole or not at all, and never in place of an earlier one.

    ``captures=False`` leaves out the samples, which ``analyze_run`` needs. ``report=False`` leaves out the
    HTML page and the plots.
    """
    with new_folder(Path(folder)) as scratch:
        responses = result.wideband_problem.channels
        write_run(scratch, result.record, result.problem, responses, result.summary, captures=captures)
        if report:
            write_report(result, scratch / "report.html")


def keep_run(keeper: Keeper, result: RunResult, folder: Path, captures: bool = True) -> Path | None:
    """Save as much of a result as can be saved anywhere, and return the place."""
    save = partial(save_run, result, captures=captures)
    less: dict[str, Writer] = {"without its page": partial(save, report=False)}
    if captures:
        less["without its page and captures"] = partial(save, report=False, captures=False)
    return keeper.store(folder, save, or_else=less)


@contextmanager
def captures_kept(asked: Path, captures: bool = True) -> Iterator[None]:
    """If a round fails before its rates are measured, store its captures and the stages that it finished.

    They go beside the folder that was ``asked`` for, so that no script takes them for a result and the same
    command can run again. Nothing is kept if the user stopped the round.
    """
    try:
        yield
    except Exception as error:
        outcome = Outcome.of_error(error)
        if outcome.record is None or outcome.result is not None:
            raise
        figures = Outcome.of(partial(unfinished_summary, outcome.record)).result
        if captures or (figures and "links" in figures):
            save = partial(_save_unfinished, outcome.record, figures, captures)
            outcome = keep_remains(
                outcome, beside(asked), save, "what was captured" if captures else "what was measured"
            )
        replace(outcome, figures=figures).unwrap()


def analyze_run(folder: str | Path, *, canceller: Canceller | None = None) -> RunResult:
    """Work out a stored run's figures again from its captures, with no radio.

    ``canceller`` is tried on the relay's captures in place of the built-in one, as in ``run_loop``.
    """
    record = read_record(folder)
    if canceller and record.version == 1:
        raise InputError(
            f"{folder} has format version 1, whose data has no pilots: run again to try a canceller"
        )
    return analyse(record, UserAlgorithms(canceller=canceller))


def write_report(result: RunResult, path: Path) -> None:
    """Write a run's HTML page, and its plots beside it."""
    from testbed.report.run_page import run_page  # Matplotlib is slow to import

    run_page(result).write(path)


def write_packets_report(result: PacketResult, path: Path) -> None:
    """Write the HTML page of a relayed file or a stream, and its plots beside it."""
    from testbed.report.run_page import packets_page  # Matplotlib is slow to import

    packets_page(result).write(path)


def _save_unfinished(record: RunRecord, summary: dict[str, Any] | None, captures: bool, folder: Path) -> None:
    with new_folder(folder) as scratch:
        write_unfinished(scratch, record, summary, captures=captures)


def beside(asked: Path) -> Path:
    """A free name for what a failure leaves, next to the folder that was asked for."""
    whole = asked if asked.name not in ("", "..") else asked.resolve()
    names = (
        whole.with_name(f"{whole.name}-failed{f'-{number}' if number > 1 else ''}") for number in count(1)
    )
    return next(name for name in names if not lexists(name))
