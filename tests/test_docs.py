"""The examples in the README and the general pages, run as a reader would."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import testbed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)
    assert found
    return found


def without_figures(text):
    return " ".join(re.findall(r"[^\W\d]+", text))


@pytest.fixture
def checkout(cli, configs, libiio):
    shutil.copytree(configs, "configs")


def test_the_readmes_commands_work(cli, checkout):
    sweep = Path("configs/sweep-inr.toml")  # more trials only repeat the same work
    sweep.write_text(sweep.read_text().replace("trials = ", "trials = 2 # "))
    for line in "".join(blocks("README.md", "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        outcome = cli(*arguments)
        assert (program, outcome.status) == ("testbed", 0), outcome.stderr
        if line.startswith("testbed analyze"):
            shown = blocks("README.md", "text")[0]
            assert without_figures(shown) in without_figures(outcome.stdout)


@pytest.mark.parametrize("page", ["docs/api.md", "docs/budget.md", "docs/coding.md", "docs/streaming.md"])
def test_python_examples_pass_their_own_assertions(page, checkout):
    for code in blocks(page, "python"):
        assert "assert " in code
        exec(compile(code, page, "exec"), {})


def test_the_small_config_runs():
    summary = testbed.run_loop(testbed.parse_config(blocks("docs/configs.md", "toml")[0])).summary
    assert summary["rate_measured"] == pytest.approx(summary["rate_predicted"], rel=0.1)


def test_the_api_page_lists_exactly_the_public_names():
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n## ")[0].split("|---|---|")[1]
    assert set(re.findall(r"`(\w+)`", table)) == set(testbed.__all__)
    assert all(getattr(testbed, name).__doc__ for name in testbed.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_no_block_of_code_has_been_run_into_one_line():
    for page in [*PAGES, *(ROOT / "docs/tutorials").glob("*.md")]:
        assert not re.search(r"\S +```|```\w* +\S", page.read_text(encoding="utf-8")), page


def test_what_continues_a_list_is_indented_as_the_site_needs():
    """With fewer than four spaces the list ends there, and its numbers start again."""
    for page in [*PAGES, *(ROOT / "docs/tutorials").glob("*.md")]:
        text = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
        assert not re.search(r"\n\n {1,3}\S", text), page
