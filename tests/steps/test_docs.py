import re
from pathlib import Path

import numpy as np

from chirpflow import detrend, fit
from chirpflow.io.examples import open_example

DOCS = Path(__file__).parents[2] / "docs"


def test_the_python_example_prints_what_it_says(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text("utf-8"), re.DOTALL)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)


def test_the_papers_procedures_reach_the_stated_snr_on_the_earthquake():
    ds = detrend(open_example("earthquake"), degree=0)
    one, other = (np.median(fit(ds, method=method, max_chirps=40).fit_snr) for method in ("pointwise", "l2"))
    (row,) = re.findall(r"^\| earthquake \|.*", (DOCS / "performance.md").read_text("utf-8"), re.MULTILINE)
    stated = [float(cell.split(",")[0]) for cell in row.split("|")[5:7]]
    np.testing.assert_allclose([one, other], stated, atol=0.3)
