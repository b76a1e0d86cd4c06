"""The page in a real browser. All of it is in one module, so that one browser serves and then goes."""

import csv
import http.client
import json
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from sim_backend.emulator import Fault
from testbed.events import Stage, StreamStatus
from testbed.monitor.bench_page import BenchPage
from testbed.monitor.server import serve
from testbed.monitor.stream_page import stream_page
from tests.hw_backend.helpers import wait_until
from tests.monitor.parts import check_silent, relay_alone, running, set_isolation

PATIENCE_MS = 60_000
LABEL = '=<img src=x onerror="window.ran=1"></script>$$x$$'
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    """Under CI these tests fail without Chromium, so that they never skip unseen."""
    if not (
        path := next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    ):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "Chromium is missing: apt-get install chromium"
        )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--disable-software-rasterizer"]
        )


@pytest.fixture
def visit(browser):
    """Open an address in a new tab. A script's error, or a request that leaves loopback, fails the test."""
    context, faults = browser.new_context(viewport={"width": 360, "height": 640}), []
    context.set_default_timeout(PATIENCE_MS)
    context.on("weberror", lambda error: faults.append(error.error))
    own = ("http://127.0.0.1:", "file:", "data:")
    context.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))

    def visit(address):
        (page := context.new_page()).goto(address)
        return page

    yield visit
    context.close()
    assert not faults


@pytest.fixture
def served(stack, open_text, tmp_path):
    def served(text, **options):
        bench = open_text(text)
        session = stack.enter_context(running(bench, has_page=True, **options))
        return session, stack.enter_context(serve(BenchPage(session), lambda: tmp_path / "saved")), bench

    return served


@pytest.fixture(autouse=True)
def _lean(monkeypatch):
    """Save CPU with fewer updates, and let a loaded machine take its time to open the page."""
    monkeypatch.setattr("testbed.monitor.session._UPDATE_S", 0.4)
    monkeypatch.setattr("testbed.monitor.server._PUSH_S", 0.3)
    monkeypatch.setattr("testbed.monitor.permit.FIRST_PAGE_S", 120.0)


def shows(page, element, value, tolerance):
    def near():
        words = page.text_content(element).replace("%", " ").split()
        return words[0] != "–" and abs(float(words[0]) - value) <= tolerance

    wait_until(lambda: near() or page.wait_for_timeout(250))


def plotted(page, plot, source="data"):
    return page.evaluate(f"plots.get(byId('{plot}')).get_model_by_name('{source}').data")


def is_old(page, card):
    expect(page.locator(f"#{card}[data-old^=old]")).to_have_count(1)


def test_each_control_on_an_emulated_pluto(served, visit, pluto, tmp_path):
    session, address, _ = served(pluto.config + "loop.listen_s = 0.02", transmit=True)
    status = (page := visit(address)).locator("#status")
    shows(page, "#isolation", 46, 1)  # at this sample rate a Pluto's transmitter is 6 dB weaker
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    set_isolation(pluto.unit.medium, 60)
    shows(page, "#isolation", 66, 1)
    set_isolation(pluto.unit.medium, 40)
    shows(page, "#isolation", 46, 1)
    shows(page, "#best", 66, 1)
    chart = np.array(plotted(page, "chart")["isolation"])
    assert (np.nanmin(chart), np.nanmax(chart)) == pytest.approx((46, 66), abs=1)
    page.click("#reset")
    shows(page, "#best", 46, 1)

    page.fill("#label", LABEL)
    page.click("#mark")
    expect(page.locator("#marks td").first).to_have_text(LABEL)
    assert plotted(page, "chart", "marks")["label"] == [LABEL]

    page.fill("#tx-relay", "-5")
    page.click("#tune")
    expect(page.locator("#answer.error")).to_contain_text("choose -89.75 to -10 dB")
    for field, value in {"#tx-relay": "-10", "#rx-relay": "45", "#frequency": "2450"}.items():
        page.fill(field, value)
    page.click("#tune")
    expect(page.locator("#gain-relay")).to_have_text("at a gain of 45 dB")
    expect(page.locator("#senders tr").nth(1)).to_have_text("Transmit gain (dB)-10")
    assert pluto.unit.chips[0].tx.lo_hz == pytest.approx(2.45e9)

    for halt, words, go in [("#pause", "Paused", "#resume"), ("#stop", "Stop was pressed", "#start")]:
        page.click(halt)
        expect(status).to_contain_text(words)
        is_old(page, "isolation-card")
        check_silent(pluto)
        page.click(go)
        expect(page.locator("#isolation-card[data-old]")).to_have_count(0)

    page.click("#save")
    expect(page.locator("#answer")).to_contain_text(f"Saved in {tmp_path / 'saved'}")
    assert page.evaluate("window.ran") is None
    page.close()
    wait_until(lambda: session.permit.ended and not session.is_sending)
    assert session.permit.ended == "the last page was closed"
    check_silent(pluto)
    session.paused = True

    figures = json.loads((tmp_path / "saved/figures.json").read_text())
    assert (figures["version"], figures["isolation_db"]) == (1, pytest.approx(46, abs=1))
    with (tmp_path / "saved/chart.csv").open() as file:
        assert [row["label"] for row in csv.DictReader(file) if row["label"]] == [f"'{LABEL}", "2450 MHz"]
    assert urlsplit(address).path not in (tmp_path / "saved/page.html").read_text()
    saved = visit((tmp_path / "saved/page.html").as_uri())
    expect(saved.locator("#marks")).to_contain_text(LABEL)
    shows(saved, "#isolation", 46, 1)
    assert saved.evaluate("window.ran") is None and saved.locator("button:visible").count() == 0


def test_a_dead_radio_is_named_and_sending_does_not_come_back_by_itself(served, visit, pluto, stack):
    session, address, _ = served(pluto.config, transmit=True)
    shows(page := visit(address), "#isolation", 46, 1)
    pluto.inject(Fault("drop", times=None))
    expect(page.locator("#failure")).to_contain_text("relay: ")
    for card in ("isolation-card", "radio-relay"):
        is_old(page, card)
    check_silent(pluto)
    pluto.inject()
    looks = session.board.updates
    page.click("text=Try again")
    wait_until(lambda: session.board.updates > looks)
    expect(page.locator("#radio-relay[data-old]")).to_have_count(0)
    assert page.text_content("#failure") == "" and session.permit.ended
    check_silent(pluto)
    stack.close()
    expect(page.locator("#offline")).to_be_visible()


def test_listening_shows_a_neighbour_and_finds_a_free_channel(served, visit, monkeypatch):
    wifi = {"kind": "bursty", "inr_db": 25, "duty": 0.3, "frequency_hz": 2.4e9 + 2e5, "bandwidth_hz": 2e5}
    session, address, _ = served(
        relay_alone(simulation={"neighbours": {"wifi": wifi}}, loop={"listen_s": 0.02})
    )
    with monkeypatch.context() as hurry:
        hurry.setattr("testbed.monitor.session._UPDATE_S", 0.0)
        wait_until(lambda: session.board.updates > 30)
    page = visit(address)
    assert page.locator("#start, #tx-relay, #isolation").count() == 0
    shows(page, "#duty-relay", 30, 4)
    shows(page, "#floor-relay", -112.2, 0.5)
    spectrum = plotted(page, "spectrum-relay")
    assert spectrum["x"][np.argmax(spectrum["mean"])] == pytest.approx(0.2, abs=0.1)
    newest = page.evaluate("[...plots.get(byId('waterfall-relay')).get_model_by_name('data').data.image[0]]")[
        :128
    ]
    assert spectrum["x"][np.argmax(newest)] == pytest.approx(0.2, abs=0.1)
    page.fill("#frequencies", "2400, 2480")
    page.click("#scan")
    expect(page.locator("#carriers td:first-child")).to_have_text(["2480", "2400"])
    page.locator("#carriers button").first.click()
    expect(page.locator("#carrier")).to_have_text("2480 MHz")
    shows(page, "#duty-relay", 0, 0)


class Blank(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


# What a page can try, even if it has learnt the secret.
TRIES = """async (address) => {
    const outcome = (start) => new Promise((resolve) => start(() => resolve(true), () => resolve(false)));
    const load = (tag, src) => (onload, onerror) =>
        document.body.append(Object.assign(document.createElement(tag), { src, onload, onerror }));
    await outcome(load("iframe", address));
    return {
        read: await outcome((yes, no) => fetch(address).then(yes, no)),
        script: await outcome(load("script", address + "page.js")),
        socket: await outcome((yes, no) => {
            const socket = new WebSocket(address.replace("http", "ws") + "socket");
            socket.onopen = () => yes(socket.send('{"do": "stop"}'));
            socket.onerror = no;
        }),
    };
}"""


@pytest.fixture
def streamed(stack, tmp_path):
    return stack.enter_context(stream_page("<b>.toml", lambda: tmp_path / "saved"))


def test_another_origin_can_neither_read_nor_command_nor_frame(streamed, visit, stack):
    address, content = streamed
    other = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Blank))
    threading.Thread(target=other.serve_forever, args=(0.01,), daemon=True).start()
    stack.callback(other.shutdown)
    page = visit(f"http://127.0.0.1:{other.server_port}/")
    assert page.evaluate(TRIES, address) == {"read": False, "script": False, "socket": False}
    assert page.frames[1].locator("#stop").count() == 0 and content.permit.ended is None


def test_only_the_pages_own_requests_are_served(streamed):
    own = urlsplit(streamed[0])
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    upgrade |= {"Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg=="}
    rebound = {"Host": f"lab.example:{own.port}", "Origin": f"http://lab.example:{own.port}"}

    def status(path, headers):
        connection = http.client.HTTPConnection(own.netloc, timeout=60)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    for path, headers, expected in [
        (own.path, {}, 200),
        (own.path.rstrip("/"), {}, 302),
        (own.path, {"Host": "localhost:9000"}, 200),  # as through an SSH tunnel
        (own.path + "../server.py", {}, 404),
        ("/", {}, 403),
        (own.path[:-2] + "/", {}, 403),
        (own.path, {"Host": f"127.0.0.1.lab.example:{own.port}"}, 403),
        (own.path + "socket", upgrade | rebound, 403),
        (own.path + "socket", upgrade, 403),
        (own.path + "socket", upgrade | {"Origin": "null"}, 403),
        ("/guess/socket", upgrade | {"Origin": f"http://{own.netloc}"}, 403),
        (own.path + "socket", upgrade | {"Origin": f"http://{own.netloc}"}, 101),
    ]:
        assert status(path, headers) == expected, (path, headers)
    listening = [each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"]
    assert {ip for ip, port in listening if port == own.port} == {"127.0.0.1"}


def test_a_streams_page_shows_its_events_and_stops_it(streamed, visit):
    address, content = streamed
    content.follow(Stage("streaming", "streaming"))
    symbols = {"sr 1": np.array([1 + 1j, -1j]), "rd 1": np.array([0.5j])}
    for span, (size, latency_s) in enumerate([(10_000, None), (20_000, 0.03), (30_000, 0.05)], 1):
        content.follow(
            StreamStatus(0.1 * span, 0.1, size, latency_s, 38.0, 10, 1, 0, 0, constellations=symbols)
        )
    page = visit(address)
    expect(page.locator(".large")).to_have_text(["1.60 Mbit/s", "42 ms", "38.0 dB"])
    expect(page.locator("figcaption")).to_have_text(
        ["source → relay, stream 1", "relay → destination, stream 1"]
    )
    expect(page.locator("#counts")).to_contain_text("Bytes delivered60,000")
    assert page.text_content("h1").strip() == "<b>.toml" and plotted(page, "delivered_mbit_s")["y"] == [
        0.8,
        1.2,
        1.6,
    ]
    expect(page.locator("#clouds-card[data-old='no reading yet']")).to_have_count(0)
    cloud = "plots.get(byId('constellations').firstChild.lastChild).get_model_by_name('data').data"
    wait_until(lambda: page.evaluate(cloud) == {"x": [1, 0], "y": [1, -1]})
    assert not content.stop.is_set()
    page.click("#stop")
    assert content.stop.wait(60) and content.permit.ended == "Stop was pressed"
