import re
import subprocess
import sys

import pytest


@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize("page", ["pluto.md", "emulator.md"])
def test_the_python_example_runs(configs, page):
    text = (configs.parent / "docs" / page).read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    subprocess.run([sys.executable, "-c", example], check=True, timeout=120)
