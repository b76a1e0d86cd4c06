"""Serving a page that commands a transmitter, to this computer's user and to nobody else.

The server listens on loopback. Every address holds a secret, so other users and other pages cannot guess it.
The Host header must name loopback, which defeats DNS rebinding. Figures and commands pass only over a
WebSocket whose Origin is the page's own, and the page cannot be framed.
"""

import asyncio
import json
import logging
import re
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tornado import httpserver, netutil, web, websocket

from testbed.errors import InputError, TestbedError
from testbed.files.atomic import to_json
from testbed.monitor.commands import Press, parse_command
from testbed.monitor.document import Content, assets, page_html, save_page

_LOOPBACK = "127.0.0.1"
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")  # any port, as SSH may forward another
_MOST_PAGES = 16
_LONGEST_COMMAND = 8192  # bytes
_PUSH_S = 0.05
_PING_S = 5.0  # a page that misses a ping for as long again has lost its connection, and counts as closed
_READY = "ready"
_HEADERS = {
    # Bokeh styles its plots inline. Scripts come from this server alone.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class _Site:
    """What the handlers share. Only the server's thread touches it."""

    def __init__(self, content: Content, folder: Callable[[], Path]) -> None:
        self.content, self.folder, self.secret = content, folder, secrets.token_urlsafe(24)
        self.files = {"": ("text/html", page_html(content))} | assets()
        self.pages: set[_Socket] = set()
        self._view: dict[str, str] = {}
        self._built: tuple[object, float] = (None, 0.0)

    def push(self, *, afresh: bool = False) -> None:
        """Send each page that has drawn the last view what has changed since. A slow page skips views."""
        if not (ready := [page for page in self.pages if page.is_ready]):
            return
        version, now_s = self.content.version(), time.monotonic()
        if afresh or version != self._built[0] or now_s - self._built[1] > 0.5:  # ages and clocks move on too
            self._view = {key: to_json(part, indent=None) for key, part in self.content.view().items()}
            self._built = version, now_s
        for page in ready:
            page.show(self._view)


class _Guarded(web.RequestHandler):
    def initialize(self, site: _Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        headers, secret = self.request.headers, self.request.path.split("/")[1]
        own = f"http://{headers.get('Host', '')}"
        if not (
            _OWN_HOST.fullmatch(headers.get("Host", ""))
            and secrets.compare_digest(secret.encode(), self.site.secret.encode())
            and headers.get("Origin", None if isinstance(self, _Socket) else own) == own
        ):
            raise web.HTTPError(403)

    def write_error(self, status_code: int, **_: Any) -> None:
        self.set_header("Content-Type", "text/plain")
        self.finish("Open the whole address that the testbed printed when it started.\n")


class _File(_Guarded):
    def get(self, name: str | None) -> None:
        if name is None:
            return self.redirect(f"/{self.site.secret}/")
        if name not in self.site.files:
            raise web.HTTPError(404)
        kind, text = self.site.files[name]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write(text)

    def compute_etag(self) -> None:
        return None


class _Socket(_Guarded, websocket.WebSocketHandler):
    is_ready = False

    def prepare(self) -> None:
        super().prepare()
        if len(self.site.pages) >= _MOST_PAGES:
            raise web.HTTPError(503)

    def open(self, *_: str, **__: str) -> None:
        self._shown: dict[str, str] = {}
        self.set_nodelay(True)
        self.site.pages.add(self)
        self.site.content.permit.count_pages(len(self.site.pages))

    def on_close(self) -> None:
        self.site.pages.discard(self)
        self.site.content.permit.count_pages(len(self.site.pages))

    def on_message(self, message: str | bytes) -> None:
        if message == _READY:
            self.is_ready = True
            return
        try:
            command = parse_command(message)
            if isinstance(command, Press) and command.do == "save":
                answer = {"text": f"Saved in {save_page(self.site.content, self.site.folder())}"}
            else:
                answer = {"text": self.site.content.obey(command)}
        except TestbedError as error:
            answer = {"error": str(error)}
        self._send(json.dumps({"answer": answer}))
        self.site.push(afresh=True)

    def show(self, view: dict[str, str]) -> None:
        if view is not self._shown:
            changed = [
                f"{json.dumps(key)}:{part}" for key, part in view.items() if self._shown.get(key) != part
            ]
            self.is_ready, self._shown = False, view
            self._send(f'{{"view":{{{",".join(changed)}}}}}')

    def _send(self, text: str) -> None:
        with suppress(websocket.WebSocketClosedError):
            self.write_message(text).add_done_callback(lambda sent: sent.cancelled() or sent.exception())


@contextmanager
def serve(content: Content, folder: Callable[[], Path], port: int = 0) -> Iterator[str]:
    """Serve ``content`` from a thread of its own, and yield its address. ``folder()`` says where to save."""
    site = _Site(content, folder)
    try:
        sockets = netutil.bind_sockets(port, _LOOPBACK, socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"cannot use port {port}: {error.strerror}. Leave out --port for a free one"
        ) from error
    logging.getLogger("tornado.general").setLevel(
        logging.ERROR
    )  # a stranger's request is not the user's news
    leaving = threading.Event()

    def run() -> None:
        try:
            asyncio.run(_serve(site, sockets, leaving))
        finally:
            content.permit.revoke("the page's server has ended")

    address = f"http://{_LOOPBACK}:{sockets[0].getsockname()[1]}/{site.secret}/"
    thread = threading.Thread(target=run, name="page", daemon=True)
    thread.start()
    try:
        yield address
    finally:
        leaving.set()
        thread.join(5.0)


async def _serve(site: _Site, sockets: list[socket.socket], leaving: threading.Event) -> None:
    application = web.Application(
        [(r"/[^/]*/socket", _Socket, {"site": site}), (r"/[^/]*(?:/(.*))?", _File, {"site": site})],
        log_function=lambda _: None,  # a log would hold the secret
        websocket_max_message_size=_LONGEST_COMMAND,
        websocket_ping_interval=_PING_S,
        websocket_ping_timeout=_PING_S,
    )
    server = httpserver.HTTPServer(application, max_body_size=_LONGEST_COMMAND, idle_connection_timeout=30)
    server.add_sockets(sockets)
    try:
        while not leaving.is_set():
            site.push()
            await asyncio.sleep(_PUSH_S)
        for page in site.pages:
            page.is_ready = True
        site.push(afresh=True)  # the last figures, and why it ended
    finally:
        server.stop()
        for page in list(site.pages):
            page.close()
        await asyncio.sleep(_PUSH_S)
        await server.close_all_connections()
