"""The HTML page and the notebook display."""

import re
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from test_plots import SUBJECT, TIME, VALUE, plain, sampled, troubled

import nemo_jax as nemo
from nemo_jax._output import report


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.parts = [], []
        self.feed(source)
        self.text = "".join(part for _, part in self.parts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.tags and data.strip("\n"):
            self.parts.append((self.tags[-1][0], data))

    def within(self, name):
        return [part for tag, part in self.parts if tag == name]


def with_result(fit, **changes):
    return nemo.Fit(replace(fit._result, **changes))


@pytest.fixture(scope="module")
def fit():
    return with_result(troubled(sampled()), notes=("<script>alert('é')</script>",))


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, ids=True)
    return Page(path.read_text(encoding="utf-8"))


def test_the_verdict_leads_and_a_failed_one_is_followed_by_the_traces(page):
    assert page.within("strong")[0] == "Not converged:"
    assert page.text.index("Not converged") < page.text.index("24 subjects")
    assert page.within("h2")[0] == "Chains"


def test_every_figure_is_embedded_and_explained(page):
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(set(sources)) == len(page.within("h2")) == len(page.within("figcaption")) == 17
    for source in sources:
        assert b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert not any("href" in attributes for _, attributes in page.tags)


def test_the_users_words_stay_text(fit, page):
    for each in (page, Page(fit._repr_html_())):
        assert not {tag for tag, _ in each.tags} & {"script", "b", "i", "u"}
        assert all(words in each.text for words in (VALUE, TIME, "<u>fed", *fit.notes))


def test_outliers_are_listed(fit, page):
    assert {"Noise", "Outliers"} < set(page.within("h2"))
    header, cells = ([x for x in page.within(tag) if x.strip()] for tag in ("th", "td"))
    assert header[-6:] == [SUBJECT, TIME, "value", "fitted", "z", "weight"]
    first = cells[-12:-6]
    assert (first[0], first[2]) == ("$_$3<", f"{fit.outliers()['value'][0]:.6g}")


def test_the_notebook_display_says_all_that_print_does(fit):
    shown = Page(fit._repr_html_()).text
    assert all(line.partition(":")[2].strip() in shown for line in str(fit).splitlines())


def test_a_converged_mean_has_only_the_sections_that_apply(fit, tmp_path):
    fit = with_result(plain(sampled(), 0), verdict=replace(fit._result.verdict, ess=900, rhat=1.0))
    path = tmp_path / "report.html"
    path.write_text("old")
    fit.report(path, overwrite=True)
    page = Page(path.read_text(encoding="utf-8"))
    assert page.within("strong")[0] == "Converged:"
    assert ", ".join(page.within("h2")) == (
        "Data, Missing values, Mean, Subjects, Residuals, Predictive checks, "
        "Means, spreads and centiles, Chains"
    )
    assert not pyplot.get_fignums()


def test_an_existing_file_survives_a_refusal_and_a_failure(fit, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.report(path)
    monkeypatch.setattr(report, "_html", lambda section: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.report(path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "roles"),
    [
        (lambda x: "MRN-" + (x + 7000).astype(str), {}),
        pytest.param(lambda x: x + 987_000, {}, marks=pytest.mark.slow),
        pytest.param(
            lambda x: x + 987_000,
            {"subject": ["site", "id"], "visit": "day"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_subjects_are_numbered_unless_their_ids_are_asked_for(name, roles, tmp_path, monkeypatch):
    table = nemo.simulate.sine(seed=1, subjects=20, times=12, missing=0).table
    table.loc[40, "value"] += 8  # an outlier, which a note and a table name
    table.loc[table["id"] == 5, "value"] = np.nan  # and so does a note
    table = table.assign(day=table["id"] % 2, site="north")
    table["id"] = name(table["id"] // 2 if roles else table["id"])
    fit = nemo.Model(factors=1, **roles).fit(table, sampler="approximate", seed=1)
    drawn = []

    def keep_text(figure, *arguments, **options):
        drawn.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", keep_text)
    for ids in (False, True):
        fit.report(path := tmp_path / f"{ids}.html", ids=ids)
        for words in (path.read_text(), " ".join(drawn)):
            assert bool(re.search(r"MRN|9870\d\d", words)) == ids
        drawn.clear()
    assert "at all: no. " in (tmp_path / "False.html").read_text()


@pytest.mark.slow
def test_no_id_shows_through_the_names_of_files_or_of_subjects_left_out(tmp_path, monkeypatch):
    table = nemo.simulate.sine(seed=1, subjects=12, times=12, missing=0).table
    (folder := tmp_path / "files").mkdir()
    (folder / "MRN77_consent.pdf").touch()
    for number, rows in table.groupby("id"):
        text = rows.assign(id=f"MRN{number % 6}", MRN88=1).to_csv(index=False)
        (folder / f"MRN{number % 6}_day{number}.csv").write_text(f"A title\n{text}")
    chosen = {"keep": {"id": ["MRN99", *(f"MRN{k}" for k in range(6))]}, "drop": "MRN88"}
    model, drawn = nemo.Model(factors=1, visit="file"), []
    with pytest.warns(nemo.DataWarning, match="No row has"):
        fit = model.fit(nemo.read(folder, visit="file", **chosen), sampler="approximate", seed=1)

    def keep_text(figure, *arguments, **options):
        drawn.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", keep_text)
    fit.report(path := tmp_path / "report.html")
    assert "Stacked 12 files" in path.read_text()
    assert not re.findall(".{40}MRN.{20}", path.read_text(), re.DOTALL)
    assert "MRN" not in " ".join(drawn)
