import ctypes.util
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path

# Test workers already fill the cores; spinning BLAS threads would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

# A background job starts with these ignored, and the processes that tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)

# Searching the libraries' and the collected tests' objects for cycles would take a tenth of the time.
gc.set_threshold(5000)

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption(
        "--radio",
        metavar="URI",
        help="run the radio contract on this physical Pluto, or the USRP with these args",
    )
    parser.addoption(
        "--radio-attenuation-db", type=float, help="the attenuation between its TX and RX (with --radio)"
    )
    parser.addoption(
        "--radio-ratings-dbm",
        nargs=2,
        type=float,
        metavar=("OUTPUT", "INPUT"),
        help="for a USRP of unknown model",
    )


def pytest_configure(config):
    """Let one worker compile each kernel, while the others wait for it and then load it."""
    if not hasattr(config, "workerinput") or os.name != "posix":
        return
    import fcntl

    from testbed.optimize.kernel import caching

    def in_turn(source, *arguments, compile_cached=caching.compile_cached, **options):
        with Path(source.__code__.co_filename).open() as file:
            with suppress(OSError):  # a network drive may refuse
                fcntl.flock(file, fcntl.LOCK_EX)
            return compile_cached(source, *arguments, **options)

    caching.compile_cached = in_turn


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _backends_listed_once():
    """Listing the entry points reads every installed package, several times for each config."""
    from testbed.config import backends

    listed = cache(lambda group, _path: entry_points(group=group))
    backends.entry_points = lambda group: listed(group, tuple(sys.path))


@pytest.fixture(scope="session")
def configs():
    return ROOT / "configs"


@pytest.fixture(scope="session")
def reference():
    """Outside reference data, which the project does not ship."""
    folder = Path(os.environ.get("TESTBED_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not folder.is_dir():
        pytest.skip("no reference data: set TESTBED_REFERENCE to its folder")
    return folder


@pytest.fixture(scope="session")
def libiio():
    """For tests of the real driver stack. Under CI they fail without it, so that they never skip unseen."""
    if not (ctypes.util.find_library("iio") and shutil.which("iio_info")):
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("libiio or iio_info is missing: apt-get install libiio0 libiio-utils")


@pytest.fixture
def pdfs():
    """Ask for this to get real PDFs and PNGs. Other tests get empty ones: see ``tests.quick_plots``."""


@pytest.fixture
def pngs():
    """Ask for this to get real PNGs, in half the time that ``pdfs`` takes."""


@pytest.fixture(autouse=True)
def _plots(request, monkeypatch, caplog):
    """A page outlives a plot that fails, so no test would notice the failure without this."""
    from testbed.report import drawing
    from tests import quick_plots

    if "pdfs" not in request.fixturenames:
        real = drawing.saved if "pngs" in request.fixturenames else quick_plots.saved
        monkeypatch.setattr(drawing, "saved", lambda plot, to: b"" if to.form == "pdf" else real(plot, to))
    yield
    messages = [record.getMessage() for record in caplog.get_records("call")]
    assert not [message for message in messages if "could not be drawn" in message]


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run `testbed ARGS...` in a scratch folder: in this process, or with process=True in a new one."""
    from typer.testing import CliRunner

    from testbed.cli.main import app

    monkeypatch.chdir(tmp_path)

    def run(*args, process=False):
        args = [str(arg) for arg in args]
        if process:
            command = [sys.executable, "-m", "testbed", *args]
            done = subprocess.run(command, capture_output=True, text=True, timeout=300)
            return Outcome(done.returncode, done.stdout, done.stderr)
        result = CliRunner().invoke(app, args, catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run
