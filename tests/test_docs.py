"""The examples in the README and the manual run as written."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.calibration
@pytest.mark.parametrize(
    "page", ["README.md", "docs/panel.md", "docs/montecarlo.md", "docs/spatial.md"]
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    runnable = [block for block in blocks if "dask_jobqueue" not in block]
    assert runnable
    exec("\n".join(runnable), {"__name__": "example"})
