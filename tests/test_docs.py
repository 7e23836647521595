"""Every code block of the README and the docs runs, a page at a time and with short chains."""

import re
import shlex
import subprocess
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.infer
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax import _model
from nemo_jax._cli import main
from nemo_jax._cli.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
MEASUREMENTS = ("benchmarks.md", "studies.md")  # their indented commands run for hours
FENCE = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHORT = 40  # draws, and sweeps of warm-up


class Block(NamedTuple):
    language: str
    code: str
    line: int
    excused: bool


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(found[2], found[3], text.count("\n", 0, found.start(3)), bool(found[1]))
        for found in FENCE.finditer(text)
    ]


def runnable(page):
    return [x for x in blocks(page) if x.language in ("python", "sh", "toml") and not x.excused]


def test_few_blocks_are_excused_and_no_command_hides_from_the_test():
    assert sum(block.excused for page in PAGES for block in blocks(page)) <= 6
    for page in PAGES:
        for block in blocks(page):
            assert block.language in ("python", "sh", "toml", "csv", "text"), (page.name, block)
        prose = FENCE.sub("", page.read_text(encoding="utf-8"))
        indented = re.search(r"^ {4}(python|pip|nemo-jax|import|fit\.)", prose, re.MULTILINE)
        assert not indented or page.name in MEASUREMENTS, page.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
            assert anchor in slugs, (file, anchor)


@pytest.fixture
def short_runs(monkeypatch):
    settings, extend, mcmc = _model.Settings, nemo.Fit.extend, numpyro.infer.MCMC
    lengths = {"chains": 2, "draws": SHORT, "tune": SHORT}
    monkeypatch.setattr(_model, "Settings", lambda **given: settings(**given | lengths))
    monkeypatch.setattr(nemo.Fit, "extend", lambda fit, draws, **own: extend(fit, SHORT, **own))
    monkeypatch.setattr(
        numpyro.infer, "MCMC", lambda kernel, **_: mcmc(kernel, num_warmup=5, num_samples=5)
    )


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    """Those that the pages name. They have the demo's shape, so as to share its programs."""
    import pyreadstat

    monkeypatch.chdir(tmp_path)
    trial = nemo.simulate.trial().table.set_axis(["id", "arm", "time", "value"], axis=1)
    number = pd.factorize(trial["id"])[0]
    sex = np.where(number % 4 < 2, "f", "m")
    heights = trial.assign(age=6 + trial["time"] / 15, height=trial["value"], sex=sex)
    heights = heights[["id", "age", "height", "sex"]]
    child = heights[number == 0].assign(id="new")
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial["time"], "D")
    tables = {
        "heights": heights,
        "new_child": child[:3],
        "ages": child[["id", "age"]],
        "assay": trial.assign(
            value=trial["value"].clip(80), side=-1 * (trial["value"] < 80), sex=sex
        ),
        "visits": pd.DataFrame(
            {"child": trial["id"], "date": dates.dt.strftime("%d/%m/%Y"), "kg": trial["value"]}
        ),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    pyreadstat.write_sav(trial.assign(site=number % 3), "trial.sav")


def run(block, page, names):
    if block.language == "python":  # padded, so that a traceback has the page's line numbers
        exec(compile("\n" * block.line + block.code, str(page), "exec"), names)
    elif block.language == "toml":
        Path("config.toml").write_text(block.code, encoding="utf-8")
        load_config("config.toml")
    else:
        for line in block.code.replace("\\\n", "").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["nemo-jax"]:  # in this process, where runs are short
                assert main(words[1:]) in (0, 3), line  # 3, since they are too short to converge
            else:
                subprocess.run(line, shell=True, check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
@pytest.mark.usefixtures("short_runs", "readers_files")
@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.stem)
def test_its_code_runs(page):
    plt.switch_backend("agg")
    names, x64 = {"__name__": "__main__"}, jax.config.jax_enable_x64
    try:
        for block in runnable(page):
            run(block, page, names)
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")


def test_nothing_is_installed_from_an_index_that_lacks_it():
    root = Path(__file__).parents[1]
    for path in (root / "README.md", *root.glob("docs/*.md"), *root.glob("nemo_jax/**/*.py")):
        assert not re.search(r"pip install ['\"]?nemo[-_]jax", path.read_text()), path
