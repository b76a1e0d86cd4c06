"""``testbed node`` as a child process that cannot outlive its parent."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.errors import RadioError

_START_S = 120.0
_STOP_S = 30.0


class NodeProcess:
    """Starts at once. Several start side by side, as only ``ready`` waits."""

    def __init__(self, config: Path) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (a pipe would fill and block the node)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed", "node", str(config), "--json", "--until-stdin-closes"],
            stdin=subprocess.PIPE,  # the system closes it when this process dies, however it dies
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            start_new_session=True,  # Ctrl-C goes to the parent, which stops its radios first
        )

    @cached_property
    def ready(self) -> dict[str, Any]:
        """What the node printed when it began to listen."""
        watchdog = threading.Timer(_START_S, self.process.kill)
        watchdog.start()
        try:
            report = self._read_object()
        finally:
            watchdog.cancel()
            watchdog.join()
        if "address" not in report:
            self._log.seek(0)
            cause = report.get("error") or self._log.read().decode(errors="replace")[-1000:]
            raise RadioError(f"a node did not start: {cause or 'it ended with no message'}")
        return report

    def _read_object(self) -> dict[str, Any]:
        assert self.process.stdout
        text = b""
        for line in self.process.stdout:
            text += line
            with suppress(ValueError):
                return json.loads(text)
        return {}

    def ask_to_stop(self) -> None:
        """Let it begin to shut down."""
        assert self.process.stdin
        self.process.stdin.close()

    def close(self) -> None:
        """Wait until it has silenced its radios and ended."""
        self.ask_to_stop()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_STOP_S)
        with self.process:
            self.process.kill()
        self._log.close()
