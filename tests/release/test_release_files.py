"""Files that release 0.1.0 saved load, give the answers that it gave, and extend."""

import json
from functools import cache

import numpy as np
import pytest
import release_answers as answers
from release_answers import FILES

import nemo_jax as nemo

pytestmark = pytest.mark.filterwarnings(
    "ignore::nemo_jax.ConvergenceWarning", "ignore:.*may be optimistic"
)
each_case = pytest.mark.parametrize("case", answers.CASES)


@cache
def saved(case):
    recorded = json.loads((FILES / f"{case}.json").read_text())
    return nemo.load(FILES / f"{case}.nc"), answers.read_data(case), recorded


@each_case
def test_same_answers(case):
    fit, data, recorded = saved(case)
    assert answers.facts(fit) == recorded["facts"]
    assert answers.axes(fit).items() >= recorded["axes"].items()
    tables = answers.exact_tables(fit, data)
    for name, columns in recorded["values"].items():
        found = answers.plain(tables[name])
        for column, expected in columns.items():
            # R-hat ranks distances from the median, and round-off orders the two nearest.
            slack = 0.02 if column == "r_hat" else 1e-6
            for row, value in expected.items():
                near = pytest.approx(value, rel=slack, abs=1e-9) if type(value) is float else value
                assert found[column][row] == near, (name, column, row)


@each_case
def test_no_column_is_lost(case):
    fit, data, recorded = saved(case)
    tables = answers.exact_tables(fit, data) | answers.drawn_tables(fit, data)
    tables["compare"] = nemo.compare({"a": fit, "b": fit}, method="waic")
    for name, columns in recorded["columns"].items():
        assert [each for each in tables[name].columns if each in columns] == columns, name


@each_case
def test_results_keep_their_attributes(case):
    fit, data, _ = saved(case)
    found = fit.waic()
    assert (found.method, found.by, len(found.pointwise)) == ("waic", "observation", len(data))
    assert found.elpd == pytest.approx(found.pointwise["elpd"].sum())
    assert min(found.se, found.parameters) > 0


@pytest.mark.parametrize(
    "case",  # each compiles a program of its own
    [answers.CASES[0], *(pytest.param(own, marks=pytest.mark.slow) for own in answers.CASES[1:])],
)
def test_extends_in_the_same_posterior(case, tmp_path):
    fit = saved(case)[0]
    fit.extend(100, progress=False).save(tmp_path / "longer.nc")
    before, after = fit.idata.posterior, nemo.load(tmp_path / "longer.nc").idata.posterior
    assert set(after.data_vars) == set(before.data_vars)
    kept = before.sizes["draw"]
    np.testing.assert_array_equal(after["mu"][:, :kept], before["mu"])
    # These do not depend on the factors' signs, and are near enough to normal for a bound in sds.
    names = ("mu", "sigma", "effects", "cut_points", "term1_coefficients", "term2_coefficients")
    for name in filter(before.__contains__, names):
        old, new = before[name].to_numpy(), after[name].to_numpy()[:, kept:]
        assert (abs(new.mean((0, 1)) - old.mean((0, 1))) <= 1.5 * old.std((0, 1))).all(), name
        assert new.std(1).mean() == pytest.approx(old.std(1).mean(), rel=0.6), name
