"""What a fit says of its endpoint, beside the same numbers worked out from its draws."""

from dataclasses import replace

import cohorts
import numpy as np
import pandas as pd
import pytest
from cohorts import EVENT, ON_SCORES, fit, simulation, table
from fits import approximate, pooled
from numpy.testing import assert_allclose
from scipy import stats

import nemo_jax as nemo
from nemo_jax._curves import intervals
from nemo_jax._posterior.follow_up import product_limit
from nemo_jax._table import Endpoints

ENDS = ["estimate", "lower", "upper"]


def draws(fitted, name):
    return pooled(fitted._posterior.draws[name])


def new_subject(values, arm="control"):
    return pd.DataFrame({"id": "new", "time": range(len(values)), "value": values, "arm": arm})


def simulated_members(fitted, share_treated, count=400):
    """(draw, member, time) curves at the visits, and (draw, member, point) endpoint predictors."""
    scores = np.random.default_rng(0).normal(size=(fitted._posterior.size, count, 2))
    arm = (np.arange(count) < share_treated * count) - 0.5
    curves = draws(fitted, "population_mean")[:, None] + scores @ draws(fitted, "loadings").mT
    curves += arm[:, None] * draws(fitted, "effects").mT
    own = scores @ draws(fitted, "endpoint_loadings")[..., None]
    own += arm[:, None] * draws(fitted, "endpoint_effects")[:, None]
    return curves, own + draws(fitted, "endpoint_population_mean").reshape(len(own), 1, -1)


def free_at(fitted, log_hazard, time):
    edges = np.array(fitted._posterior.setup.endpoint.edges)
    shares = np.clip((time - edges[:-1]) / np.diff(edges), 0, 1)
    return ((1 + np.diff(edges) * np.exp(log_hazard)) ** -shares).prod(-1)


def test_risk_is_that_of_simulated_members_weighted_by_the_values_and_by_survival():
    fitted, values = fit(ON_SCORES), [2.0, 3.5, 5.5]
    curves, log_hazard = simulated_members(fitted, 0)
    weights = stats.norm.pdf(values, curves[..., :3], draws(fitted, "sigma")[:, None, None]).prod(
        -1
    )
    until, since = (free_at(fitted, log_hazard, time) for time in (4.5, 2))
    expected = 1 - ((weights * until).sum(1) / (weights * since).sum(1)).mean()
    unconditioned = 1 - ((weights * until / since).sum(1) / weights.sum(1)).mean()
    [row] = fitted.risk(4.5, given=new_subject(values)).itertuples()
    error = 4 * (row.upper - row.lower) / 3.92 / np.sqrt(1000)
    assert abs(row.estimate - expected) < error < abs(row.estimate - unconditioned)
    assert (row.id, row.since, row.time) == ("new", 2, 4.5)


def test_risks_update_as_values_arrive_and_never_look_ahead():
    fitted, rising, flat = fit(), new_subject([2.0, 4, 6, 8]), new_subject([2.0, 2, 2, 2])
    early = [fitted.risk([0, 5], given=rows, since=0) for rows in (rising, flat, flat[:1])]
    assert early[0].equals(early[1]) and early[0][ENDS].equals(early[2][ENDS])
    assert "3 values were after since" in repr(early[0]) and early[0]["upper"][0] == 0
    high, low = (fitted.risk(5, given=rows) for rows in (rising, flat))
    assert high["lower"].item() > low["estimate"].item()
    told = fitted.risk(5, given=rising.assign(followed=3.1, event=1))
    assert told.equals(high)


def test_a_fitted_subjects_risk_is_that_of_the_same_rows_given():
    rows = table(subjects=30)
    fitted = approximate(rows, endpoint=EVENT, noise="constant", factors=2)
    own = fitted.risk([3, 5], since=1)
    assert own.equals(fitted.risk([3, 5], given=rows, since=1)) and len(own) == 60
    assert (fitted.risk(5, given=new_subject([2.0]).assign(time=3), since=1)["since"] == 1).all()


def test_survival_is_the_average_over_the_fitted_subjects():
    fitted, treated = fit(ON_SCORES), np.arange(150) % 2 - 0.5
    deviations = pooled(fitted._posterior.scores).mT - draws(fitted, "slopes") * treated
    own = draws(fitted, "endpoint_loadings")[:, None] @ deviations
    own += draws(fitted, "endpoint_effects")[..., None] * treated
    free = free_at(fitted, draws(fitted, "endpoint_mu")[:, None] + own.mT, 2.2)
    found = pd.concat([fitted.survival(time=[2.2], by="arm"), fitted.survival(time=[2.2])])
    expected = [free[:, ::2].mean(), free[:, 1::2].mean(), free.mean()]
    # The bootstrap's weights move each draw by the subjects' sd over the root of their number.
    assert_allclose(found["estimate"], expected, atol=4 * free.std() / np.sqrt(75 * 1000))
    assert fitted.survival()["estimate"].iloc[0] == pytest.approx(1)


def test_survival_over_a_continuous_covariate_is_the_average_at_its_values():
    rows = table()
    age = np.random.default_rng(0).exponential(size=150) + rows.groupby("id")["event"].first()
    options = {"covariates": ["age"], "noise": "constant", "factors": 1}
    fitted = approximate(rows.assign(age=age.to_numpy()[rows["id"]]), endpoint=EVENT, **options)
    each = fitted.survival(time=3, at={"age": list(age)})["estimate"].mean()
    assert fitted.survival(time=3)["estimate"].item() == pytest.approx(each, abs=0.002)


def test_kaplan_meier_is_scipys_and_allows_for_late_entry():
    last = table().groupby("id").last()
    known = Endpoints(last["event"].to_numpy(), np.zeros(150), last["followed"].to_numpy())
    time, shares = product_limit(known)
    reference = stats.ecdf(stats.CensoredData.right_censored(known.exit, known.value == 0))
    assert_allclose(shares, reference.sf.evaluate(time))
    late = Endpoints(np.array([1, 1, 0]), np.array([0, 0, 1.5]), np.array([1, 2, 3]))
    assert_allclose(product_limit(late)[1], [1, 0.5, 0.25, 0.25])


def test_nobody_is_at_risk_before_their_first_row():
    """Half enter at year 2. Counted as at risk from 0, they would halve the early hazard."""
    rng, count = np.random.default_rng(0), 600
    entry = 2.0 * (np.arange(count) % 2)
    exits = entry + rng.exponential(1 / 0.4, count)
    subjects = pd.DataFrame({"id": range(count), "followed": exits.clip(max=5), "event": exits < 5})
    rows = subjects.merge(pd.DataFrame({"time": np.arange(5.0)}), "cross")
    rows = rows[rows["time"].between(entry[rows["id"]], rows["followed"])]
    rows = rows.assign(value=rng.normal(rng.normal(size=count)[rows["id"]], 0.3))
    [row] = approximate(rows, endpoint=EVENT).survival(time=2, prob=0.999).itertuples()
    assert row.lower < np.exp(-0.8) < row.upper < (1 + np.exp(-0.8)) / 2


def test_twice_as_many_intervals_change_little(monkeypatch):
    def answers(fitted):
        risks = fitted.risk([2, 5], given=table(1, 12), since=1)
        return pd.concat([fitted.association(), fitted.survival(time=[1, 3, 5]), risks])[ENDS]

    usual = answers(fit())
    monkeypatch.setattr(intervals, "INTERVALS", 2 * intervals.INTERVALS)
    finer = fit.__wrapped__()
    assert finer._posterior.setup.endpoint.points == 32
    sds = (usual["upper"] - usual["lower"]) / 3.92
    assert (abs(answers(finer)["estimate"] - usual["estimate"]) < 0.3 * sds).all()


def test_the_event_takes_most_of_the_bias_from_the_final_mean():
    rows, truth = simulation(subjects=1500)
    options = {"covariates": ["arm"], "factors": 2, "noise": "constant"}
    without, joint = (
        approximate(rows, endpoint=x, **options).mean(time=5)["estimate"].item() - truth.mean[-1]
        for x in (None, EVENT)
    )
    assert without < -1 and abs(joint) < abs(without) / 2


def test_the_weight_function_integrates_each_loading_to_its_association():
    rows = table().assign(other=lambda x: 50 * np.random.default_rng(0).normal(x["value"]))
    fitted = approximate(rows, value=["value", "other"], endpoint="final", factors=1)
    weights, loadings = fitted.association(curve=True), fitted.loadings()
    assert list(weights["outcome"].unique()) == ["value", "other"]
    products = (weights["estimate"] * loadings["estimate"]).to_numpy().reshape(2, -1)
    # Both are posterior means, so they differ by the covariance of the draws.
    assert np.trapezoid(products).sum() == pytest.approx(fitted.association()["estimate"][0], 0.03)


def test_a_covariate_that_acts_through_the_curve_has_no_association_of_its_own():
    rows, _ = simulation(subjects=1500)
    fitted = approximate(rows.query("event == 0"), endpoint="final", covariates=["arm"], factors=2)
    direct = fitted.association(prob=0.999).set_index("term").loc["arm[treated]"]
    assert draws(fitted, "endpoint_effects").mean() < direct["lower"] < 0 < direct["upper"]


def test_a_number_is_predicted_as_by_simulated_members_and_never_from_its_own_column():
    fitted, values = fit("final"), [2.0, 3.5, 5.5]
    curves, endpoint = simulated_members(fitted, 1)
    weights = stats.norm.pdf(values, curves[..., :3], draws(fitted, "sigma")[:, None, None]).prod(
        -1
    )
    expected = ((weights * endpoint[..., 0]).sum(1) / weights.sum(1)).mean()
    given = new_subject(values, "treated")
    [row] = fitted.predict_endpoint(given=given.assign(final=100)).itertuples()
    assert abs(row.estimate - expected) < 4 * (row.upper - row.lower) / 3.92 / np.sqrt(1000)
    [noisy] = fitted.predict_endpoint(given=given, kind="observation").itertuples()
    assert noisy.lower < row.lower < row.upper < noisy.upper and noisy.estimate == row.estimate


def test_intervals_for_new_subjects_cover():
    rows = table(1, 300)
    found, truth = fit("final").predict_endpoint(given=rows, kind="observation"), rows.groupby("id")
    truth = truth["final"].first().to_numpy()
    inside = ((found["lower"] < truth) & (truth < found["upper"]))[~np.isnan(truth)]
    assert abs(inside.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / inside.size)


@pytest.mark.parametrize(
    ("name", "family"),
    [("ill", "probit"), ("ill", "logit"), ("grade", "ordinal"), ("attacks", "count")],
)
def test_other_families_rank_subjects_whose_endpoint_is_missing(name, family):
    found = fit(name, family).predict_endpoint()
    missing = table().groupby("id")["final"].first().isna().to_numpy()
    ranks = stats.spearmanr(found["estimate"][missing], simulation().truth.final[missing])
    assert len(found) == 150 and ranks.statistic > 0 and ranks.pvalue < 0.01
    if family == "ordinal":
        assert_allclose(found[["p[mild]", "p[moderate]", "p[severe]"]].sum(axis=1), 1)


def test_a_fitted_subjects_endpoint_is_predicted_from_its_curve_alone():
    fitted = fit("final")
    pd.testing.assert_frame_equal(fitted.predict_endpoint(), fitted.predict_endpoint(given=table()))


def test_a_printed_fit_names_the_events_value_and_a_saved_one_keeps_it(tmp_path):
    rows = table().assign(CNSR=lambda x: 1 - x["event"])
    event = nemo.Event("followed", "CNSR", entry=0)
    fitted = approximate(rows, endpoint=event, covariates=["arm"], noise="constant", factors=2)
    pd.testing.assert_frame_equal(fitted.survival(time=3), fit().survival(time=3))
    fitted.save(tmp_path / "fit.nc")
    loaded = nemo.load(tmp_path / "fit.nc")
    assert loaded.model.endpoint == event
    assert "CNSR = 0, in " in str(loaded)


def test_a_risk_allows_for_survival_since_entry():
    """Someone first seen at year 3 has lasted that long, whether or not a row says so."""
    late = new_subject([np.nan, np.nan, np.nan, 5.0])
    pd.testing.assert_frame_equal(fit().risk(5, given=late[3:]), fit().risk(5, given=late))


@pytest.mark.parametrize("endpoint", ["y", EVENT])
def test_with_visits_it_depends_on_the_subjects_factors_alone(endpoint):
    rows, score = cohorts.visits()
    options = {"visit": "visit", "factors": (2, 2), "noise": "constant", "covariates": ["dose"]}
    fitted = approximate(rows, endpoint=endpoint, **options)
    assert list(fitted.association()["term"]) == ["factor 1", "factor 2", "dose"]
    given = rows[rows["id"] < 25]
    ask = fitted.predict_endpoint if endpoint == "y" else lambda **x: fitted.risk(1.5, since=1, **x)
    found = ask(given=given)
    assert list(found["id"]) == list(range(25))
    assert stats.spearmanr(found["estimate"], score[:25]).statistic > 0.7
    new_visit = given[given["id"] == 0].head(3).assign(visit=9)
    assert np.isfinite(fitted.predict(new_visit, given=new_visit)["estimate"]).all()


@pytest.mark.parametrize("endpoint", ["final", EVENT])
def test_scores_that_were_thinned_away_are_found_again_with_the_endpoint(endpoint):
    fitted = fit(endpoint)
    posterior = replace(fitted._posterior, scores=fitted._posterior.scores[:, ::50])
    thinned = nemo.Fit(replace(fitted._result, posterior=posterior))
    rows = table().groupby("id").first().reset_index().query("followed < 1 and final > 0")
    asked = rows[["id"]].assign(time=5)
    kept, again = fitted.predict(asked), thinned.predict(asked)
    strangers = {"id": rows["id"] + 1000}
    blind = fitted.predict(asked.assign(**strangers), given=rows.assign(**strangers))
    near, far = (abs(x["estimate"] - kept["estimate"]).mean() for x in (again, blind))
    assert near < far / 5


def test_the_factors_stay_the_curves_principal_axes():
    loadings = draws(fit("final"), "loadings")
    assert_allclose(
        np.trapezoid(loadings[..., 0] * loadings[..., 1]), 0, atol=1e-7
    )  # times are rounded


def test_units_and_the_order_of_rows_change_no_draw():
    rows = table().sample(frac=1, random_state=0)
    rows = rows.assign(time=12 * rows["time"], followed=12 * rows["followed"], id=-rows["id"])
    other = approximate(rows, endpoint=EVENT, covariates=["arm"], noise="constant", factors=2)
    assert_allclose(other.association()[ENDS], fit().association()[ENDS], atol=1e-3)
    assert_allclose(other.survival(time=36)[ENDS], fit().survival(time=3)[ENDS], atol=1e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fit(None).association(), "needs an endpoint"),
        (lambda: fit("final").risk(3), "is for an Event"),
        (lambda: fit().predict_endpoint(), "not for an Event"),
        (lambda: fit().risk(6), "after the longest follow-up"),
        (lambda: fit().risk(5, since=[1, 2]), "one time"),
        (lambda: fit().association(time=2), "curve=True"),
        (lambda: fit().loo(by="subject"), "would score the endpoint"),
        (lambda: fit().model.fit(table(), sampler="paper"), "fits no endpoint"),
    ],
)
def test_a_question_that_does_not_apply_says_so(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


def test_contrasts_of_survival_are_those_of_its_joint_draws():
    asked = {"time": [2, 4], "by": "arm"}
    draws = fit().survival(**asked, draws=True)
    assert_allclose(draws.mean(("chain", "draw")), fit().survival(**asked)["estimate"])
    control, treated = (draws[..., draws["arm"] == x].to_numpy() for x in ("control", "treated"))
    for options, arm, expected in (
        ({"contrast": True}, "treated", treated - control),
        ({"contrast": "ratio", "reference": "treated"}, "control", control / treated),
    ):
        found = fit().survival(**asked, **options)
        assert found["arm"].tolist() == [arm] * 2
        assert_allclose(found[["lower", "upper"]].T, np.quantile(expected, [0.025, 0.975], (0, 1)))
        assert_allclose(fit().survival(**asked, **options, draws=True), expected)
    with pytest.raises(ValueError, match="compares groups"):
        fit().survival(contrast=True)


def trial_with_events(seed, crossing, endpoint=ON_SCORES):
    """Entry is staggered and some are lost. If hazards cross, one arm's events are all early."""
    rng, count = np.random.default_rng(seed), 300
    arm, level, entry = np.arange(count) % 2, rng.normal(size=count), rng.uniform(0, 0.2, count)
    waits = rng.exponential(4 * np.exp(-0.5 * level))
    waits = np.where(crossing & (arm == 1), np.where(waits < 2, waits / 4, np.inf), waits)
    stays = np.minimum(rng.exponential(8, count), 5)
    subjects = pd.DataFrame({"id": range(count), "arm": np.where(arm, "b", "a"), "entry": entry})
    subjects = subjects.assign(followed=entry + np.minimum(waits, stays), event=waits < stays)
    rows = subjects.merge(pd.DataFrame({"since": np.arange(5.0)}), "cross")
    rows = rows.assign(time=rows.pop("entry") + rows.pop("since")).query("time <= followed")
    rows = rows.assign(value=rng.normal(level[rows["id"]], 0.5))
    return approximate(rows, covariates=["arm"], endpoint=endpoint, factors=1, noise="constant")


def test_the_check_of_survival_passes_proportional_hazards_and_fails_crossing_ones():
    right, wrong = (trial_with_events(0, crossing).check() for crossing in (False, True))
    assert right.survival["level"].unique().tolist() == ["all", "a", "b"]
    assert right.survival["p_value"].between(0.025, 0.975).all()
    assert (wrong.survival.query("level != 'all'")["p_value"] - 0.5).abs().max() == 0.5
    assert f"survival: {len(right.survival)} of {len(right.survival)}" in str(right)
    assert fit("final").check().survival.empty
    changing = trial_with_events(0, True, EVENT).check().survival
    assert changing["p_value"].between(0.025, 0.975).mean() > 0.8


def test_a_population_without_the_event_is_called_so():
    for fitted, has_event in ((fit(), True), (fit("final"), False)):
        tables = fitted.mean(), fitted.effect("arm"), fitted.centiles(), fitted.derive("auc", at={})
        assert [("ended nobody's" in repr(x)) for x in tables] == [has_event] * 4
        for figure in (fitted.plot_mean(), fitted.plot_effects(), fitted.plot_centiles()):
            assert ("ended nobody's" in figure.get_suptitle()) == has_event
