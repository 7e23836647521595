"""Means by group, and effects against any reference, as slopes and on the response's scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fits import approximate, binary, binary_table, drug, pooled, saved, trial
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import nemo_jax as nemo
from nemo_jax._table import Schema, read, to_records
from nemo_jax._table.roles.conditions import under, variables_of

TIME = [2.0, 7.0]


def by_hand(fit, subjects):
    """(draw, time) mean probabilities of these subjects, from `idata` and a fine quadrature."""
    draws = fit.idata.posterior.sel(time=TIME).isel(draw=slice(20))

    def design(x):
        b, c, m = x["arm"] == "b", x["arm"] == "c", x["sex"] == "m"
        return np.column_stack([b, c, m, x["age"], b & m, c & m])

    fitted = design(binary()[1]).mean(0)
    centre = (
        pooled(draws["population_mean"])[..., None]
        + pooled(draws["effects"]) @ (design(subjects) - fitted).T
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    spread = pooled(draws["loadings"])[..., None] * nodes
    return (expit(centre[..., None] + spread) @ weights / weights.sum()).mean(-1)


def first(draws):
    return pooled(draws.isel(draw=slice(20)))


def subjects():
    return binary()[1].drop_duplicates("id")


def test_a_groups_mean_is_everyones_at_that_level():
    fit, _ = binary()
    means = fit.mean(by="arm", time=TIME, scale="response", draws=True)
    assert list(means["arm"]) == ["a", "a", "b", "b", "c", "c"]
    expected = np.hstack([by_hand(fit, subjects().assign(arm=arm)) for arm in "abc"])
    assert_allclose(first(means), expected, atol=2e-4)


def test_at_fixes_covariates_and_a_list_makes_groups():
    fit, _ = binary()
    options = {"by": "arm", "at": {"sex": "m", "age": [40, 60]}, "time": TIME, "scale": "response"}
    assert list(fit.mean(**options).columns[:3]) == ["arm", "age", "time"]
    cells = [subjects()[:1].assign(arm=x, sex="m", age=age) for x in "abc" for age in (40, 60)]
    expected = np.hstack([by_hand(fit, cell) for cell in cells])
    assert_allclose(first(fit.mean(**options, draws=True)), expected, atol=1e-5)  # quadrature
    pd.testing.assert_frame_equal(fit.mean(by="arm:sex"), fit.mean(by=["arm", "sex"]))


def test_a_risk_difference_against_another_reference():
    fit, _ = binary()
    effect = fit.effect("arm", time=TIME, reference="b", scale="response", draws=True)
    assert list(effect["level"]) == ["a", "a", "c", "c"]
    a, b, c = (by_hand(fit, subjects().assign(arm=arm)) for arm in "abc")
    assert_allclose(first(effect), np.hstack([a - b, c - b]), atol=2e-4)


def test_a_numbers_effect_on_the_response_is_its_average_slope():
    fit, _ = binary()
    older, younger = (
        by_hand(fit, subjects().assign(age=subjects()["age"] + x)) for x in (0.1, -0.1)
    )
    effect = fit.effect("age", time=TIME, scale="response", draws=True)
    assert_allclose(first(effect), (older - younger) / 0.2, atol=2e-5)


def test_a_covariate_of_zeros_and_ones_is_compared_at_those():
    fit, _ = saved("0.2.0/mixed_outcomes")
    options = {"time": [0.5], "scale": "response", "draws": True, "outcome": "falls"}
    means = fit.mean(by="arm", **options)
    assert list(means["arm"]) == [0, 1]
    assert_allclose(fit.effect("arm", **options)[..., 0], means[..., 1] - means[..., 0])
    assert_allclose(fit.effect("arm", reference=1, **options), -fit.effect("arm", **options))


def test_another_reference_on_the_links_scale():
    fit, _ = binary()
    b, c = np.split(pooled(fit.effect("arm", over=(1, 6), draws=True)), 2, 1)
    other = fit.effect("arm", over=(1, 6), reference="c", draws=True)
    assert list(other["level"]) == ["a", "b"]
    assert_allclose(pooled(other), np.hstack([-c, b - c]), atol=1e-12)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_an_effects_slope_adds_up_to_its_change(scale):
    fit, _ = drug()
    slope = fit.effect("meal", over=(1, 6), derivative=1, scale=scale, draws=True)[..., 0]
    ends = fit.effect("meal", time=[1, 6], scale=scale, draws=True)
    assert_allclose(5 * slope, ends[..., 1] - ends[..., 0], atol=0.01 * float(ends.std()))


@pytest.mark.parametrize("name", ["fed", "dose"])
def test_a_terms_slope_adds_up_to_its_change(name):
    fit, table = saved("dates_and_terms")
    ends = [table["day"].min(), table["day"].max()]
    [term] = [x for x in fit.model.terms if x.name == name]
    until = {"until": ends[1]} if isinstance(term, nemo.Historical) else {}
    slope = fit.effect(name, over=ends, derivative=1, draws=True, **until)[..., 0]
    values = fit.effect(name, time=ends, draws=True, **until)
    days = np.ptp(pd.to_datetime(ends)).days
    assert_allclose(days * slope, values[..., 1] - values[..., 0], atol=0.01 * float(values.std()))


def test_a_subject_specific_effect_says_so_and_is_still_a_plain_table():
    fit, _ = binary()
    table = fit.effect("age", time=TIME)
    assert list(table.columns) == ["time", "estimate", "lower", "upper"]
    shown = [table, np.exp(table.set_index("time")).round(2), pickle.loads(pickle.dumps(table))]
    for text in (*map(repr, shown), table._repr_html_(), repr(fit)):
        assert "subject-specific" in text
    assert "subject-specific" not in repr(fit.effect("age", scale="response"))
    assert type(trial()[0].effect("arm")) is pd.DataFrame
    scales = fit.tables()["effects"].groupby("covariate")["scale"].unique()
    assert list(scales["arm"]) == ["P(value = yes), population", "log odds scale, subject-specific"]
    assert list(scales["arm:sex"]) == ["log odds scale, subject-specific"]


def test_the_table_of_effects_has_the_average_and_the_end():
    fit, _ = trial()
    tables = fit.tables()
    arm = tables["effects"].query("covariate == 'arm'")
    assert list(arm["comparison"]) == ["treated against placebo"] * 2
    assert_array_equal(arm[["first", "last"]], [[1, 8], [8, 8]])
    expected = [fit.effect("arm", over=(1, 8)), fit.effect("arm", time=8)]
    assert_allclose(arm.iloc[:, -3:], np.vstack([x.iloc[:, -3:] for x in expected]))
    pd.testing.assert_frame_equal(tables["mean_by_arm"], fit.mean(by="arm"))
    assert "mean_by_baseline" not in tables


@pytest.mark.parametrize(
    "covariates",
    [["arm:sex"], ["arm", "arm:sex"], ["arm", "arm:age"], ["arm", "sex", "arm:sex:age"]],
)
def test_covariates_that_are_only_in_interactions_are_read_back(covariates):
    table, schema = (
        binary_table(subjects=30),
        Schema("id", "time", "age_", covariates=tuple(covariates)),
    )
    table["age_"] = np.arange(len(table), dtype=float)
    records = to_records(read(table), schema)
    variables, truth = variables_of(records), table.drop_duplicates("id")
    for name, (values, levels) in variables.items():
        if levels:
            assert_array_equal(np.array(levels)[values.astype(int)], truth[name])
        else:
            assert_allclose(values, truth[name])
    changed = under(records, variables, {"arm": 1.0})
    assert_allclose(changed[1::3], records.covariates[1::3])
    assert not np.allclose(changed[::3], records.covariates[::3])


def test_a_covariate_that_cannot_be_read_back_must_be_fixed():
    table = binary_table(subjects=30).assign(dose=lambda x: x["id"] % 3)
    fit = approximate(table, family="probit", covariates=["dose", "dose:age"], factors=1)
    with pytest.raises(nemo.DataError, match=r"'age' is only in the interaction.*at="):
        fit.mean(by="dose")
    assert list(fit.mean(by="dose", at={"age": 50}, time=1)["dose"]) == [0, 1, 2]
    assert "mean_by_dose" not in fit.tables()


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("mean", {"by": "site"}, "'site' is not among.*'arm'"),
        ("mean", {"by": "age"}, r"too many to be groups.*at=\{'age': \["),
        ("mean", {"at": {"arm": "d"}}, "no level 'd'. Use one of 'a', 'b', 'c'"),
        ("mean", {"at": {"age": "old"}}, "'age' holds numbers"),
        ("mean", {"at": {"age": np.nan}}, "'age' holds numbers"),
        ("mean", {"at": {"age": []}}, "at least one"),
        ("mean", {"at": "age"}, r"at=\{'age': 60\}"),
        ("mean", {"draws": 100}, "draws must be True or False"),
        ("effect", {"name": "arm", "reference": "placebo"}, "no level 'placebo'"),
        ("effect", {"name": "age", "reference": 50}, "too many to be groups"),
        ("effect", {"name": "arm:sex", "scale": "response"}, r"mean\(by='arm:sex'"),
        ("effect", {"name": "arm", "scale": "odds"}, "link, response"),
    ],
)
def test_errors_say_what_to_change(call, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(binary()[0], call)(**options)
