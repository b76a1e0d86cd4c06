"""The page as HTML: live, or saved with its figures in one file."""

import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, Protocol

from jinja2 import Environment, PackageLoader, StrictUndefined

from testbed.files.atomic import new_folder, to_json
from testbed.files.csv_table import write_table
from testbed.monitor.commands import Command
from testbed.monitor.permit import Permit

SAVED_VERSION = 1

View = dict[str, Any]
"""What a page shows. A key is ``KIND:ID``, and page/page.js says what each kind does to that element."""

_TEMPLATES = Environment(
    loader=PackageLoader("testbed.monitor", "page"), autoescape=True, undefined=StrictUndefined
)
_TEMPLATES.policies["json.dumps_kwargs"] = {}  # unsorted, as Bokeh defines a model where it first names it


class Content(Protocol):
    """What a page shows and commands. The server's thread calls these, so none may wait for a radio."""

    template: str
    permit: Permit

    def layout(self) -> dict[str, Any]:
        """Give the template's values, with the empty ``plots``."""

    def version(self) -> object:
        """Return something that changes whenever there are new figures."""

    def view(self) -> View:
        """Give all that the page shows now."""

    def obey(self, command: Command) -> str:
        """Carry out a command and return the answer, or raise ``InputError``."""

    def record(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Give the figures and the chart's rows, to be saved."""


def assets() -> dict[str, tuple[str, str]]:
    """Read the scripts and the style, with their media types. Bokeh's script comes from its package."""
    own, bokeh = files("testbed.monitor") / "page", files("bokeh") / "server/static/js/bokeh.min.js"
    return {
        "bokeh.js": ("text/javascript", bokeh.read_text(encoding="utf-8")),
        "page.js": ("text/javascript", (own / "page.js").read_text(encoding="utf-8")),
        "page.css": ("text/css", (own / "page.css").read_text(encoding="utf-8")),
    }


def page_html(content: Content, saved: Mapping[str, Any] | None = None) -> str:
    """Render the page. With a ``saved`` view it holds that and its scripts, and has no controls."""
    inline = saved and {name: text for name, (_, text) in assets().items()}
    return _TEMPLATES.get_template(content.template).render(content.layout(), saved=saved, inline=inline)


def save_page(content: Content, folder: Path) -> Path:
    """Store what is shown in a new folder: the page, its figures, and the chart's rows."""
    view, (figures, rows) = json.loads(to_json(content.view())), content.record()
    with new_folder(folder) as scratch:
        (scratch / "page.html").write_text(page_html(content, view), encoding="utf-8")
        (scratch / "figures.json").write_text(to_json({"version": SAVED_VERSION} | figures), encoding="utf-8")
        if rows:
            write_table(scratch / "chart.csv", rows)
    return folder.absolute()
