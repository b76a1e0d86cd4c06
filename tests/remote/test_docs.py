import re

import pytest


@pytest.mark.parametrize("page", ["remote.md", "protocol.md"])
def test_the_pages_example_runs(bench, configs, capsys, page):
    text = (configs.parent / "docs" / page).read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(example.replace("tcp://127.0.0.1:5555", bench.address), {})
    assert capsys.readouterr().out == "(2, 4096)\n"
    assert bench.radio.calls == ["configure", "capture", "stop"]
