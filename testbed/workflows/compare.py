"""Reading stored results of any kind as entries of a comparison, and writing its folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from testbed.arrays import to_db
from testbed.config.bench import CalibrateTable, LoopTable, RadioTable, RfTable
from testbed.config.settings import flattened
from testbed.config.tables import parse_toml, read_text
from testbed.errors import InputError
from testbed.files.atomic import new_folder, to_json
from testbed.files.calibration_file import read_calibration
from testbed.files.campaign_folder import CALIBRATION, holds_campaign
from testbed.files.csv_table import write_table
from testbed.files.rounds_folder import holds_rounds, round_folder, stored_rounds
from testbed.files.run_folder import read_summary
from testbed.files.send_folder import SEND_FOLDER
from testbed.files.stream_folder import STREAM_FOLDER
from testbed.records.campaign import Round
from testbed.study.campaign.comparison import Comparison, Entry
from testbed.study.campaign.figures import round_of_calibration, round_of_run
from testbed.study.campaign.grid import MAX_POINTS
from testbed.study.campaign.points import Point
from testbed.workflows.campaign_store import read_campaign

MAX_ENTRIES = 2 * MAX_POINTS  # two of the largest campaigns
FORMAT = "fd-testbed comparison"
VERSION = 1
_DEFAULTS = flattened(
    {"seed": 0, "rf": RfTable().model_dump(), "loop": LoopTable().model_dump()}
    | {"calibrate": CalibrateTable().model_dump()}
)
_TUNING = ("frequency_hz", "sample_rate_hz")


def compare_results(paths: Sequence[Path]) -> Comparison:
    """Read runs, repeated runs, campaigns and calibrations, with the figures that they stored."""
    entries: list[Entry] = []
    whole = [path.resolve() for path in paths]
    names = [path.name for path in whole]
    for path, place in zip(paths, whole, strict=True):
        if whole.count(place) > 1:
            raise InputError(f"{path} is given twice")
        entries += _entries(path, place.name if names.count(place.name) == 1 else str(path))
        if len(entries) > MAX_ENTRIES:
            raise InputError(
                f"these results have over {MAX_ENTRIES:,} points in all: compare fewer at a time"
            )
    return Comparison(entries)


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """Write the page, its plots and its tables into a new folder."""
    from testbed.report.comparison_page import comparison_page  # Matplotlib is slow to import

    with new_folder(folder) as scratch:
        summary = {"format": FORMAT, "version": VERSION} | comparison.summary()
        (scratch / "compare.json").write_text(to_json(summary) + "\n", encoding="utf-8")
        write_table(scratch / "compare.csv", comparison.table())
        comparison_page(comparison).write(scratch / "report.html")


def _entries(path: Path, name: str) -> Iterator[Entry]:
    if not path.exists():
        raise InputError(f"{path} does not exist: give a result folder, or a calibration file")
    if path.is_file() or (path / CALIBRATION).is_file():
        yield _calibration(path if path.is_file() else path / CALIBRATION, name)
    elif holds_campaign(path):
        yield from _campaign(path, name)
    elif SEND_FOLDER.holds(path) or STREAM_FOLDER.holds(path):
        raise InputError(f"{path} holds a relayed file or a stream: give runs, campaigns or calibrations")
    else:
        folders = stored_rounds(path) if holds_rounds(path) else [path]
        point = Point.of([_round(folder) for folder in folders], len(folders))
        yield Entry(name, str(path), "run", point, _config(folders[0]) | _run_settings(folders[0]))


def _round(folder: Path) -> Round:
    summary = read_summary(folder)[2]
    try:
        return round_of_run(summary)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder / 'summary.json'} is not a run's summary: restore it from a copy"
        ) from error


def _campaign(folder: Path, name: str) -> Iterator[Entry]:
    campaign = read_campaign(folder)
    measures = campaign.setup.measures
    for point in campaign.points:
        place = point.finished and round_folder(folder, point.finished[0].round)
        settings = _config(folder) | flattened(point.values)
        if place:
            settings = _config(place) | (
                _run_settings(place) if measures == "run" else _units(place / CALIBRATION)
            )
        yield Entry(name, str(folder), measures, point, settings | point.values, complete=bool(place))


def _config(folder: Path) -> dict[str, Any]:
    """Read a stored config as dotted keys, with the defaults. Its backends need not be installed."""
    tables = parse_toml(read_text(path := folder / "config.toml"), path)
    radios = tables["radios"] if isinstance(tables.get("radios"), dict) else {}
    gains = {f"radios.{name}.tx_gain_db": RadioTable.model_fields["tx_gain_db"].default for name in radios}
    return _DEFAULTS | gains | {key: value for key, value in flattened(tables).items() if key != "version"}


def _run_settings(folder: Path) -> dict[str, Any]:
    """Collect what a run's command added to its config, and the radios that it found."""
    setup, version, summary = read_summary(folder)
    calibrated = {
        key: round(to_db(told.value), 2) for key, told in setup.told.items() if told.origin == "calibration"
    }
    return {
        "seed": setup.seed,
        "design": setup.design_name,
        "canceller": setup.canceller_name,
        "packets": "packets" in summary,
        "format_version": version,
        **{f"calibration.{key}_db": value for key, value in calibrated.items()},
        **{f"radios.{name}.serial": radio.serial for name, radio in setup.radios.items()},
    }


def _units(path: Path) -> dict[str, Any]:
    return {
        f"radios.{name}.serial": radio.setup.serial for name, radio in read_calibration(path).radios.items()
    }


def _calibration(path: Path, name: str) -> Entry:
    calibration = read_calibration(path)
    settings: dict[str, Any] = {}
    for radio, found in calibration.radios.items():
        keys = {"serial", "tx_gain_db", "files", *(["rx_gain_db"] if found.setup.rx_gain_fixed else [])}
        own = {
            "rf": found.setup.model_dump(include=set(_TUNING)),
            "radios": {radio: found.setup.model_dump(include=keys)},
        }
        settings |= {key: value for key, value in flattened(own).items() if value is not None}
    point = Point.of([round_of_calibration(calibration)], 1)
    return Entry(name, str(path), "calibrate", point, settings, complete=False)
