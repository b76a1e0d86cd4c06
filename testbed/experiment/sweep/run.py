"""Running a sweep to its end: into a folder, from which it can resume, or in memory."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from testbed.arrays import Real
from testbed.errors import InputError
from testbed.experiment.sweep.caveats import caveats
from testbed.experiment.sweep.dispatch import dispatch
from testbed.experiment.sweep.plan import Plan, read_plan
from testbed.experiment.sweep.pools import Pool, Progress, WorkerError, open_pool
from testbed.experiment.sweep.trials import COLUMNS, Batch
from testbed.files.sweep_checkpoint import open_checkpoint
from testbed.files.sweep_file import FORMAT, FORMAT_VERSION, write_summary, write_sweep

MAX_LISTED_FAILURES = 100
_DESCRIPTIONS = {
    "rate": {"long_name": "lower bound on the optimised rate", "units": "bit per channel use"},
    "rate_upper": {"long_name": "that design's rate with exact estimates", "units": "bit per channel use"},
    "tau": {"long_name": "the first period's share of the time"},
}


@dataclass(frozen=True)
class SweepResult:
    """Every trial, and how many this call solved, found already solved, or failed to solve."""

    dataset: xr.Dataset
    solved: int
    reused: int
    failed: int
    failures: list[dict[str, Any]]  # the place and the reason of the first few
    notes: list[str]
    warnings: list[str]


def run_sweep(
    config: Path | str,
    out: Path | str,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Run the sweep of a config file into the folder ``out``, or finish the one that was begun there.

    Worker processes import the calling script, so call this under ``if __name__ == "__main__":``.
    """
    plan = read_plan(Path(config))
    try:
        with open_pool(workers, scheduler) as pool:
            return _fill_folder(plan, Path(out), pool, progress)
    except (KeyboardInterrupt, WorkerError) as error:
        error.add_note("A sweep keeps its finished trials: run the same command to go on.")
        raise


def _fill_folder(plan: Plan, out: Path, pool: Pool, progress: Progress | None) -> SweepResult:
    failures: list[dict[str, Any]] = []
    with open_checkpoint(out, plan.identity(), plan.software) as store:
        pending = store.pending(plan.size)
        if pending and store.software != plan.software:
            raise InputError(
                f"fd-testbed {store.software} began {out}, and this is {plan.software}, whose rates may "
                "differ: finish it with that version, or choose another --out"
            )
        for batches in _batches(plan, pending, pool, progress, failures):
            store.save({batch.start: batch.values for batch in batches})
        dataset = _dataset(plan, store.load(plan.size, len(COLUMNS)), failures, store.software)
        _write_outputs(dataset, out, only_missing=store.written)
        store.mark_written()
    reused, failed = plan.size - sum(map(len, pending)), dataset.attrs["failed"]
    return SweepResult(dataset, plan.size - reused - failed, reused, failed, failures, *caveats(plan))


def solve_plan(plan: Plan, pool: Pool, progress: Progress | None = None) -> xr.Dataset:
    """Run a plan in memory."""
    values = np.full((plan.size, len(COLUMNS)), np.nan)
    failures: list[dict[str, Any]] = []
    for batches in _batches(plan, [range(plan.size)], pool, progress, failures):
        for batch in batches:
            values[batch.start : batch.stop] = batch.values
    return _dataset(plan, values, failures, plan.software)


def _batches(
    plan: Plan, pending: list[range], pool: Pool, progress: Progress | None, failures: list[dict[str, Any]]
) -> Iterator[list[Batch]]:
    """The batches as they finish. Reports progress, and keeps the lowest-numbered ``failures``."""
    report = progress or (lambda *_: None)
    done = plan.size - sum(map(len, pending))
    reasons: dict[int, str] = {}
    report(done, plan.size, True)
    for batches in dispatch(plan, pending, pool):
        yield batches
        for batch in batches:
            done += len(batch.values)
            reasons = dict(sorted((reasons | batch.failures).items())[:MAX_LISTED_FAILURES])
        report(done, plan.size, bool(batches or pool.slots()))
    for number, reason in reasons.items():
        failures.append(plan.coordinates(number) | {"trial": number % plan.trials, "reason": reason})


def _dataset(plan: Plan, values: Real, failures: list[dict[str, Any]], software: str) -> xr.Dataset:
    failed = int(np.isnan(values[:, 0]).sum())
    if failed == plan.size:
        reason = Counter(failure["reason"] for failure in failures).most_common(1)[0][0]
        raise InputError(f"all {failed:,} trials failed: {reason}")
    dims = (*plan.axes, "trial")
    return xr.Dataset(
        {
            name: (dims, values[:, i].reshape(plan.shape), _DESCRIPTIONS[name])
            for i, name in enumerate(COLUMNS)
        },
        coords=plan.axes | plan.fixed | {"trial": np.arange(plan.trials)},
        attrs={
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "config": plan.config_text,
            "settings": json.dumps(plan.identity()),
            "channels": "measured" if plan.measured else "rayleigh",
            "seed": plan.seed,
            "solver": plan.solver,
            "software": json.dumps({"fd-testbed": software} | {p: version(p) for p in ("numpy", "numba")}),
            "failed": failed,
            "failures": json.dumps(failures),
        },
    )


def _write_outputs(dataset: xr.Dataset, folder: Path, *, only_missing: bool) -> None:
    from testbed.report.sweep_plots import write_plot

    writers: dict[str, Callable[[xr.Dataset, Path], None]] = {
        "sweep.nc": write_sweep,
        "summary.csv": write_summary,
        "rate.png": lambda data, path: write_plot(data, "rate", path),
        "tau.png": lambda data, path: write_plot(data, "tau", path),
    }
    for leftover in folder.glob(".partial-*"):  # of a kill while these were being written
        leftover.unlink()
    for name, write in writers.items():
        if not (only_missing and (folder / name).exists()):
            write(dataset, folder / name)
