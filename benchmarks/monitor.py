"""The monitor's pace, how quickly its page follows, and its memory over a long run.

    python benchmarks/monitor.py pace
    python benchmarks/monitor.py memory [--minutes 30]
    python benchmarks/monitor.py duty

The first two use the 2x2 office on the host's clock, where every radio call takes 20 ms, and a headless
Chromium. The last plants Wi-Fi's bursts, and takes the duty from the shortest run of the monitor.
Exits with 1 if a target is missed. It needs the dev extra, and Linux.
"""

import argparse
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

import testbed
from testbed.monitor.bench_page import BenchPage
from testbed.monitor.memory import return_freed_memory
from testbed.monitor.server import serve
from testbed.monitor.session import Session

OFFICE = Path(__file__).parent.parent / "configs/office.toml"
SPAN_S, STEPS = 20, 20
GROWTH = {"Server (MB)": 10.0, "Page's heap (MB)": 1.0, "Page's nodes": 300, "Browser (MB)": 50.0}  # is noise
# Count the frames whose chart ends in a new reading.
COUNT_UPDATES = """() => {
    window.updates = 0;
    let last;
    const data = plots.get(byId("chart")).get_model_by_name("data");
    data.properties.data.change.connect(() => {
        updates += data.data.x.at(-1) !== last;
        last = data.data.x.at(-1);
    });
}"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def open_page(browser, address):
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.goto(address)
    page.locator("#full").filter(has_text=".").wait_for(timeout=300_000)
    page.evaluate(COUNT_UPDATES)
    return page


def pace():
    return_freed_memory()
    config = testbed.load_config(OFFICE, settings={"simulation.wall_clock": True})
    with testbed.open_bench(config) as bench, chromium() as browser:
        session = Session(bench, transmit=True, seconds=3600)
        threading.Thread(target=session.run, daemon=True).start()
        rates = []

        def measure(name, page=None):
            first, cpu_s, drawn = session.board.now_s, time.process_time(), page and page.evaluate("updates")
            time.sleep(SPAN_S)
            times = [point.time_s for point in session.board.copy().history if point.time_s > first]
            shown = (page.evaluate("updates") - drawn) / SPAN_S if page else np.nan
            rates.extend([len(times) / SPAN_S, shown])
            load = (time.process_time() - cpu_s) / SPAN_S
            print(f"| {name} | {rates[-2]:.1f} | {shown:.1f} | {np.diff(times).max():.2f} | {load:.0%} |")

        with serve(BenchPage(session), Path) as address:
            while not session.board.forecast:
                time.sleep(0.1)
            print(
                "| Pages | Readings a second | Drawn a second | Longest gap (s) | CPU |\n" + "|---" * 5 + "|"
            )
            measure("None")
            measure("One", page := open_page(browser, address))
            frozen = open_page(browser, address)
            freezer = frozen.context.new_cdp_session(frozen)
            freezer.send("Debugger.enable")
            freezer.send("Debugger.pause")
            measure("One more, which is frozen", page)
            frozen.close()
            delays, errors = follow_steps(page, bench.stations["relay"].radio._medium)
        session.permit.revoke("done")
        while not session.finished:
            time.sleep(0.1)
        session.close()
    print(f"\n{STEPS} steps of 20 dB showed after {np.mean(delays):.2f} s, and at most {max(delays):.2f} s.")
    print(f"The page was then off by at most {max(errors):.2f} dB.")
    return np.nanmin(rates) >= 4 and max(delays) <= 1 and max(errors) <= 1


def follow_steps(page, medium):
    """Move the relay's coupling up and down by 20 dB, and time the large figure on the page."""
    rng, path, delays, errors = np.random.default_rng(0), medium.paths["relay", "relay"], [], []
    for step in range(STEPS):
        time.sleep(1 + rng.random())
        scale = 10.0 if step % 2 == 0 else 1.0
        medium.paths["relay", "relay"], began_s = replace(path, taps=scale * path.taps), time.monotonic()
        # The moving echoes add their mean power.
        true_db = -10 * np.log10(np.mean(np.sum(np.abs(scale * path.taps) ** 2, axis=0)))
        while (error_db := abs(float(page.text_content("#isolation")) - true_db)) > 5:
            time.sleep(0.01)
        delays.append(time.monotonic() - began_s)
        errors.append(error_db)
    return delays, errors


def memory(minutes):
    command = [sys.executable, "-m", "testbed", "monitor", OFFICE, "--transmit", "--seconds", "86400"]
    command += ["--set", "simulation.wall_clock=true"]
    with chromium() as browser, subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page = open_page(browser, server.stdout.readline())
            tools, rows = page.context.new_cdp_session(page), []
            tools.send("Performance.enable")
            print(f"| Minute | {' | '.join(GROWTH)} | Updates drawn |\n|---|---|---|---|---|---|")
            for minute in np.linspace(0, minutes, 31)[1:]:
                time.sleep(2 * minutes)
                tools.send("HeapProfiler.collectGarbage")
                found = {
                    each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]
                }
                browsers = [each for each in psutil.Process().children(True) if "chromium" in each.name()]
                server_mb = psutil.Process(server.pid).memory_info().rss / 2**20
                browser_mb = sum((used := each.memory_info()).rss - used.shared for each in browsers) / 2**20
                rows.append([server_mb, found["JSHeapUsedSize"] / 2**20, found["Nodes"], browser_mb])
                cells = " | ".join(f"{value:.1f}" for value in rows[-1])
                print(f"| {minute:g} | {cells} | {page.evaluate('updates')} |", flush=True)
            still_sending = "Sending" in page.text_content("#status")
        finally:
            server.terminate()
    growth = np.median(rows[-5:], axis=0) - np.median(rows[5:10], axis=0)  # once the chart has filled
    print("\nGrowth:", ", ".join(f"{name} {value:+.1f}" for name, value in zip(GROWTH, growth, strict=True)))
    return still_sending and all(growth <= list(GROWTH.values()))


def duty():
    errors = []
    for seed, planted in product(range(5), (0.05, 0.1, 0.3, 0.6)):
        settings = {"seed": seed, "simulation.neighbours.wifi.duty": planted, "rf.sample_rate_hz": 1e6}
        with testbed.open_bench(
            testbed.load_config(OFFICE.with_stem("busy-lab"), settings=settings)
        ) as bench:
            (session := Session(bench, seconds=1e-3)).run()
        errors += [each["duty"] - planted for each in session.figures()["radios"].values()]
    rms, worst = np.sqrt(np.mean(np.square(errors))), np.abs(errors).max()
    print(f"{len(errors)} duties were off by {rms:.3f} rms, and at most {worst:.3f}.")
    return worst <= 0.04


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["pace", "memory", "duty"])
    parser.add_argument("--minutes", type=float, default=30)
    arguments = parser.parse_args()
    parts = {"pace": pace, "memory": lambda: memory(arguments.minutes), "duty": duty}
    sys.exit(0 if parts[arguments.part]() else 1)
