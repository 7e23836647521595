"""The command line, from its arguments to the files it leaves."""

import csv
import errno
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._cli.arguments import flag_settings, parser
from nemo_jax._cli.config import load_config, load_settings
from nemo_jax._cli.export import write_csv
from nemo_jax._cli.fitting import fit_into

SMALL = ["--factors", "2", "--chains", "2", "--draws", "50", "--tune", "50", "--no-progress"]
GROWTH = Path(__file__).parents[1] / "configs" / "growth.toml"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """A working folder with data in it. Commands run in this process leave JAX's settings alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    for command in ("fitting", "questions"):
        monkeypatch.setattr(f"nemo_jax._cli.{command}.use_cache", lambda enabled: None)
    write_children(12, 8)


def write_children(count, years):
    rng = np.random.default_rng(0)
    age, names = np.arange(1.0, years + 1), ["=1+1", *ascii_lowercase[: count - 1]]
    heights = 70 + 7 * age + rng.normal(size=(count, 2)) @ [3 + 0 * age, age - 4]
    table = nemo.from_matrix(heights + rng.normal(size=heights.shape), age, names)
    table = table.assign(sex=np.repeat(["f", "m"], heights.size // 2))
    table.to_csv("data.csv", index=False)
    table.rename(columns={"time": "age", "value": "height"}).to_csv("heights.csv", index=False)


def failure(capsys, *argv, status=2):
    assert main(argv) == status
    (line,) = capsys.readouterr().err.splitlines()
    return line


def config(text):
    Path("model.toml").write_text(text)
    return "model.toml"


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from nemo_jax._cli import main; assert main(['fit', '--help']) == 0;"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--covariate" in done.stdout


def test_inspect(capsys):
    flags = ["--time", "age", "--value", "height", "--covariate", "sex"]
    assert main(["inspect", "heights.csv", *flags]) == 0
    out = capsys.readouterr().out
    for part in ("12 in 'id'", "96, of which 96", "'age' from 1 to 8", "'m' against 'f', 6 of 12"):
        assert part in out


def test_inspect_shows_limits_and_interactions(capsys):
    table = pd.read_csv("data.csv")
    table.assign(side=-1 * (table.index < 3), arm=table.index // 8 % 2 == 1).to_csv("trial.csv")
    flags = "--censored side --covariate sex arm sex:arm --noise constant --clock log"
    keys = config('censored = "side"\ncovariates = ["sex", "arm", "sex:arm"]\neffects = "factors"')
    for options in (flags.split(), ["--config", keys]):
        assert main(["inspect", "trial.csv", *options]) == 0
        out = capsys.readouterr().out
        assert "3 rows are censored" in out
        assert "'sex:arm': 'm:True'" in out


def test_reading_flags(capsys):
    Path("a.csv").write_text("id;time;value\n1;01/02/2024;1,250\n2;03/02/2024;3,750\n")
    assert "--dayfirst" in failure(capsys, "inspect", "a.csv")
    assert "--decimal" in failure(capsys, "inspect", "a.csv", "--dayfirst")
    assert main(["inspect", "a.csv", "--dayfirst", "--decimal", ","]) == 0
    out = capsys.readouterr().out
    assert "2024-02-01 to 2024-02-03" in out
    assert "mean 2.5," in out


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ("", "required: COMMAND"),
        ("fit data.csv", "--out"),
        ("fit data.csv --out o --factors many", "'many'"),
        ("inspect absent.csv", "absent.csv"),
        ("inspect heights.csv", "no column 'time'"),
        ("inspect data.csv --family count", "'value', line 2"),
        ("inspect data.csv --family poisson", "one of gaussian, probit"),
        ("inspect data.csv --censored side", "no column 'side'"),
        ("fit data.csv --out o --noise loud", "'constant'"),
        ("inspect data.csv --config absent.toml", "absent.toml"),
        ("predict fit.nc data.csv --out data.csv", "--overwrite"),
        ("predict fit.nc data.csv --out .", "is a folder"),
    ],
)
def test_bad_input_exits_2_with_one_line(capsys, argv, message):
    assert message in failure(capsys, *argv.split())


def test_flags_beat_the_config():
    Path("a.toml").write_text(
        'seed = 1\nchains = 2\n[read]\ndecimal = ","\nwide = true', encoding="utf-8-sig"
    )
    settings = load_settings("a.toml", {"seed": 0, "read": {"wide": False}})
    assert settings == {"seed": 0, "chains": 2, "read": {"decimal": ",", "wide": False}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = ", "not valid TOML"),
        ('chains = "4"', "'chains' must be a whole number"),
        ('covariates = "sex"', "must be a list"),
    ],
)
def test_malformed_config(capsys, text, message):
    assert message in failure(capsys, "inspect", "data.csv", "--config", config(text))


def test_formulas_stay_text_and_numbers_stay_numbers():
    texts = ["=1+1", "+x", "-2+3", "@x", "\tx", "\rx", "a\r=b", "-7", "007"]
    table = pd.DataFrame({"=id": texts, "kind": pd.Categorical(texts), "x": -0.1, "n": -3})
    write_csv(table, Path("a.csv"))
    with open("a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=id", "kind", "x", "n"]
    safe = [f"'{text}" for text in texts[:6]] + texts[6:]
    assert rows == [[text, text, "-0.1", "-3"] for text in safe]


def test_a_truncated_entry_of_jaxs_cache_is_written_anew(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "chosen")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    program = """
from pathlib import Path
import jax, nemo_jax._cli.fitting as fitting
from nemo_jax._cli import main

def run(arguments):
    fitting.use_cache(True)
    for _ in range(2):
        jax.clear_caches()
        jax.jit(lambda: 1).lower().compile()
        [entry] = Path("chosen").glob("*-cache")
        print(entry.stat().st_size)
        entry.write_bytes(entry.read_bytes()[:20])

fitting.demo = run
main(["demo"])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "warning" not in done.stderr
    assert [int(size) > 20 for size in done.stdout.split()] == [True, True]


class Stub:
    """A model and its fit in one, to test the handling of files without sampling."""

    def __init__(self, text, titles=("mean",), interrupted=False, converged=True):
        self.text, self.titles, self.interrupted = text, titles, interrupted
        self.resumed, self.converged = None, converged

    def fit(self, table, checkpoint):
        self.resumed = checkpoint.exists()
        checkpoint.mkdir(exist_ok=True)
        return self

    def save(self, path, **options):
        path.write_text(self.text)

    report = save

    def tables(self):
        return {title: pd.DataFrame({"x": [1]}) for title in self.titles}

    def run(self, out="out", overwrite=False):
        return fit_into(Path(out), self, None, {}, Namespace(overwrite=overwrite, ids=False))


def listing(folder="out"):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


def test_a_result_is_replaced_only_on_request():
    assert Stub("first", ("mean", "effect a/b")).run() == 0
    assert listing() == ["effect_a_b.csv", "fit.nc", "mean.csv", "report.html"]
    second = Stub("second")
    with pytest.raises(nemo.DataError, match="--overwrite"):
        second.run()
    assert second.resumed is None
    assert second.run(overwrite=True) == 0
    assert listing() == ["fit.nc", "mean.csv", "report.html"]
    assert Path("out/fit.nc").read_text() == "second"


def test_a_fit_that_did_not_converge_is_written_and_exits_3():
    assert Stub("doubtful", converged=False).run() == 3
    assert listing() == ["fit.nc", "mean.csv", "report.html"]


def test_a_full_disk_leaves_one_result_whole(monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    def contents():
        return {path.name: path.read_text() for path in Path("out").iterdir() if path.is_file()}

    Stub("old").run()
    before = contents()
    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    with pytest.raises(OSError, match="No space"):
        Stub("new").run(overwrite=True)
    assert contents() | {".nemo-jax.json": ""} == before | {".nemo-jax.json": ""}
    assert listing() == ["checkpoint", "fit.nc", "mean.csv", "report.html"]
    with pytest.raises(OSError, match="No space"):
        Stub("first").run("fresh")
    assert listing("fresh") == ["checkpoint", "fit.nc"]


def test_flags_of_an_event(capsys):
    table = nemo.simulate.dropout(subjects=40).table
    table.assign(event=np.where(table["event"], "died", "alive")).to_csv("a.csv", index=False)
    flags = ["inspect", "a.csv", "--event", "followed", "event"]
    assert "--event-value" in failure(capsys, *flags)
    assert main([*flags, "--event-value", "died", "--entry", "0"]) == 0
    assert "'event' = 'died'" in capsys.readouterr().out
    assert "an entry after" in failure(capsys, *flags, "--event-value", "died", "--entry", "4.5")
    assert "(--event)" in failure(capsys, "inspect", "a.csv", "--entry", "0")


def test_a_partial_result_does_not_block_resuming():
    assert Stub("partial", interrupted=True).run() == 130
    assert "checkpoint" in listing()
    again = Stub("whole")
    assert again.run() == 0
    assert again.resumed
    assert listing() == ["fit.nc", "mean.csv", "report.html"]


def test_the_users_own_files_are_safe():
    Path("out/checkpoint").mkdir(parents=True)
    Path("out/mean.csv").write_text("mine")
    with pytest.raises(nemo.DataError, match="not written by this command"):
        Stub("x").run(overwrite=True)
    Path("out/checkpoint").rmdir()
    Stub("x").run(overwrite=True)
    assert Path("out/mean.csv").read_text() == "mine"
    assert "mean-2.csv" in listing()


@pytest.mark.parametrize("out", ["data.csv", "data.csv/below"])
def test_an_unwritable_folder_is_reported_before_sampling(out):
    model = Stub("x")
    with pytest.raises(nemo.DataError, match="Cannot write to the folder"):
        model.run(out)
    assert model.resumed is None


@pytest.mark.parametrize(
    ("error", "status"), [(nemo.SamplingError("a\nb"), 1), (KeyboardInterrupt(), 130)]
)
def test_failed_runs(capsys, monkeypatch, error, status):
    def run(arguments):
        raise error

    monkeypatch.setattr("nemo_jax._cli.fitting.demo", run)
    assert failure(capsys, "demo", status=status).startswith("nemo-jax: ")


class TestWithModel:
    def test_config_mirrors_the_model(self):
        text = """
            family = "probit"
            covariates = ["sex"]
            draws = 20
            [prior]
            preset = "paper"
            [[terms]]
            kind = "historical"
            name = "fed"
            factors = 3
            [[terms]]
            kind = "concurrent"
            name = "fever"
        """
        terms = (nemo.Historical("fed", factors=3), nemo.Concurrent("fever"))
        expected = nemo.Model(
            family="probit", covariates=("sex",), prior=nemo.Prior.paper(), terms=terms
        )
        assert load_config(config(text), seed=2) == (expected, {"draws": 20, "seed": 2})

    def test_noise_effects_and_clock_by_key_and_by_flag(self):
        text = """
            censored = "side"
            effects = "factors"
            [noise]
            heavy_tails = true
            [prior]
            clock = "linear"
            nugget = 0.1
        """
        noise, prior = nemo.Noise(heavy_tails=True), nemo.Prior(clock="linear", nugget=0.1)
        expected = nemo.Model(censored="side", effects="factors", noise=noise, prior=prior)
        assert load_config(config(text))[0] == expected
        flags = "inspect x --censored c --noise constant --effects free --clock log"
        found = load_config(config(text), **flag_settings(parser().parse_args(flags.split())))[0]
        prior = nemo.Prior(clock="log", nugget=0.1)
        assert found == nemo.Model(censored="c", noise="constant", prior=prior)

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            ("chians = 2", "key 'chians'. Did you mean 'chains'?"),
            ("[prior]\npresets = 1", "'presets' in [prior]. Did you mean 'preset'?"),
            ("[prior]\npreset = 'x'", "Unknown preset"),
            ("[read]\ndayfrist = true", "Did you mean 'dayfirst'?"),
            ("[read]\nseed = 1", "Move it above"),
            ("[[terms]]\nname = 'x'", "needs kind"),
            ("[[terms]]\nkind = 'historical'\nname = 'x'\nfactor = 1", "Did you mean 'factors'?"),
            ("factors = -1", "factors"),
            ("[noise]\nheavy_tail = true", "Did you mean 'heavy_tails'?"),
            ("[noise]\nover_time = 'yes'", "in [noise]: over_time"),
            ("noise = true", "auto, constant"),
            ("heavy_tails = true", "into a [noise] table"),
            ("clock = 'log'", "into a [prior] table"),
            ("censored = 1", "text in quotes"),
        ],
    )
    def test_bad_config(self, capsys, text, message):
        assert message in failure(capsys, "fit", "data.csv", "--config", config(text), "--out", "o")
        assert not Path("o").exists()


class TestEndToEnd:
    @pytest.mark.slow
    def test_fit_then_predict(self, capsys):
        write_children(24, 12)  # a shape that other tests compile too
        fit = ["fit", "heights.csv", "--config", str(GROWTH), "--out", "out", *SMALL]
        assert main(fit) == 3  # So short a run cannot converge.
        assert all(x.startswith("nemo-jax: ") for x in capsys.readouterr().err.splitlines())
        assert {"fit.nc", "report.html", "noise.csv", "outliers.csv"} < set(listing())
        assert "checkpoint" not in listing()
        assert any("'=1+1" in path.read_text() for path in Path("out").glob("*.csv"))
        assert nemo.load("out/fit.nc").n_factors == 2
        assert "--overwrite" in failure(capsys, *fit)

        Path("rows.csv").write_text("id,age,sex\nnew,4.5,m\na,2,f\n")
        Path("given.csv").write_text("id,age,height,sex\nnew,4,98,m\nnew,5,105,m\n")
        assert main(["predict", "out", "rows.csv", "--given", "given.csv", "--out", "p.csv"]) == 0
        result = pd.read_csv("p.csv")
        assert result["id"].tolist() == ["new", "a"]
        assert result["estimate"].between(result["lower"], result["upper"]).all()
        assert result["estimate"][0] == pytest.approx(101.5, abs=3)

        capsys.readouterr()
        Path("rows.csv").write_text("id,age\na,99\n")
        assert "99" in failure(capsys, "predict", "out/fit.nc", "rows.csv", "--out", "q.csv")
        assert not Path("q.csv").exists()

    @pytest.mark.slow
    def test_demo_keeps_an_earlier_folder_and_fills_the_cache(self, monkeypatch):
        monkeypatch.delenv("NEMO_JAX_CACHE")
        Path("nemo-demo").mkdir()
        Path("cache").mkdir()
        Path("cache/arviz").touch()  # where importing ArviZ 0.23 needs a folder
        Path("nemo-demo/fit.nc").write_text("earlier")
        command = [sys.executable, "-m", "nemo_jax", "demo", *SMALL]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 3, done.stderr
        assert Path("nemo-demo/fit.nc").read_text() == "earlier"
        assert {"fit.nc", "report.html"} < set(listing("nemo-demo-2"))
        assert listing("cache/nemo-jax")
