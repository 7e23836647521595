"""Over simulated replicates, intervals cover the truth and centiles hold their shares.

With `-s`, the figures are printed. Each study also has an answer that is wrong in the way that the
study guards against, and that must fail it.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from fits import DRUG, TRIAL
from scipy import stats
from scipy.special import expit

import nemo_jax as nemo

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("sampler", ["approximate", "blocked"])]

REPLICATES, WEEKS = 100, [1, 2, 4, 6, 8]


def replicates(model, design, sampler, count=REPLICATES):
    """Chains are short and of one length, since a replicate needs no verdict of its own."""
    lengths = {"chains": 2, "draws": 300, "tune": 100} if sampler == "blocked" else {}
    for seed in range(count):
        table, truth = design(seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            fit = model.fit(table, sampler=sampler, seed=seed, progress=False, **lengths)
        yield fit, table, truth


def covered(answer, truth):
    return np.mean((answer["lower"].to_numpy() <= truth) & (truth <= answer["upper"].to_numpy()))


def summed_up(rows, sampler):
    shares = pd.DataFrame(rows).mean()
    print(f"\n{sampler}\n{(100 * shares).round(1).to_string()}")
    return shares


def assert_coverage(shares, err_wide=(), count=REPLICATES):
    least = 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / count)  # standard errors of a share
    wrong = shares.index.str.startswith("wrong")
    assert (shares[~wrong] >= least).all()
    assert (shares.drop(list(err_wide)) <= 0.995).all()
    assert (shares[wrong] < least).all()


def rubin(completed):
    """The interval for the final mean score, by Rubin's rules."""
    scores = completed.query("week == 8").groupby("imputation")["score"]
    within, between = (scores.sem() ** 2).mean(), scores.mean().var() * (1 + 1 / scores.ngroups)
    freedom = (scores.ngroups - 1) * (1 + within / between) ** 2
    return interval(scores.mean().mean(), np.sqrt(within + between), freedom)


def interval(estimate, error, freedom):
    return pd.DataFrame(
        [stats.t.interval(0.95, freedom, estimate, error)], columns=["lower", "upper"]
    )


def test_a_trial_with_dropout(sampler):
    model, rows = nemo.Model(**TRIAL, covariates=["arm", "baseline"]), []
    for fit, table, truth in replicates(model, nemo.simulate.depression, sampler, 300):
        visits, effect = np.isin(truth.time, WEEKS), truth.effects["arm"]
        means = np.concatenate([(truth.mean + x * effect)[visits] for x in (-0.5, 0.5)])
        area = fit.derive("auc", by="arm", contrast=True)
        # A sample's standard error counts the doubt about its baselines, whose mean is 24.
        baseline = table.groupby("patient")["baseline"].first().mean()
        final = truth.mean[-1] - truth.effects["baseline"][-1] * (baseline - 24)
        stayed = table.query("week == 8")["score"]
        rows.append(
            {
                "group means": covered(fit.mean(by="arm", time=WEEKS), means),
                "difference in area": covered(area, np.trapezoid(effect, truth.time)),
                "subjects' areas": covered(
                    fit.derive("auc"), np.trapezoid(truth.curves, truth.time)
                ),
                "imputation": covered(rubin(fit.impute(8)), final),
                "wrong: completers": covered(interval(stayed.mean(), stayed.sem(), 100), final),
            }
        )
    assert_coverage(summed_up(rows, sampler), count=300)


def responses(seed, subjects=200):
    """Seven visits, with log odds that differ much between subjects; and the final risks."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 7)
    arm, mean, effect, loading = np.arange(subjects) % 2, time - 1.5, 2 * time, 1.5 + time
    odds = mean + np.outer(arm, effect) + np.outer(rng.normal(size=subjects), loading)
    table = nemo.from_matrix(1.0 * (rng.random(odds.shape) < expit(odds)), time)
    scores = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    risks = [expit(mean[-1] + x * effect[-1] + loading[-1] * scores).mean() for x in (0, 1)]
    return table.assign(arm=pd.factorize(table["id"])[0] % 2), np.array(risks)


def test_a_binary_trial(sampler):
    model, rows = nemo.Model(family="logit", covariates=["arm"], factors=1), []
    for fit, _, risks in replicates(model, responses, sampler):
        difference = fit.effect("arm", time=1, scale="response")
        typical = expit(fit.mean(by="arm", time=1, draws=True)).diff("row")
        ends = pd.DataFrame([np.quantile(typical, [0.025, 0.975])], columns=["lower", "upper"])
        rows.append(
            {
                "group risks": covered(fit.mean(by="arm", time=1, scale="response"), risks),
                "risk difference": covered(difference, np.diff(risks)),
                "wrong: the typical subject's": covered(ends, np.diff(risks)),
            }
        )
    assert_coverage(summed_up(rows, sampler))


@pytest.mark.parametrize("kernel", ["matern52", "squared_exponential"])
def test_drug_levels(sampler, kernel):
    """The true curves are smoother than a Matérn process, so its times of peak err wide."""
    prior, rows, charts = nemo.Prior(kernel=kernel), [], []
    model = nemo.Model(**DRUG, covariates=["meal"], transform="log", prior=prior)
    new = nemo.simulate.concentrations(seed=REPLICATES, subjects=2000).table
    levels = np.array([3, 10, 50, 90, 97])
    for fit, table, truth in replicates(model, nemo.simulate.concentrations, sampler):
        curves = np.exp(truth.curves + truth.sigma**2 / 2)
        subjects = fit.derive(["auc", "time_of_max"])
        peaks = truth.time[curves.argmax(1)]
        samples = np.isin(truth.time, table["hours"])
        rows.append(
            {
                "subjects' areas": covered(subjects[::2], np.trapezoid(curves, truth.time)),
                "subjects' times of peak": covered(subjects[1::2], peaks),
                "wrong: a neighbour's peak": covered(subjects[1::2], np.roll(peaks, 2)),
            }
        )
        chart = new.merge(fit.centiles(levels, by="meal", time=truth.time[samples]))
        charts.append((chart["concentration"] < chart["estimate"]).groupby(chart["centile"]).mean())
    shares, below = summed_up(rows, f"{sampler}, {kernel}"), summed_up(charts, "below")
    assert_coverage(shares, err_wide=["subjects' times of peak"] * (kernel == "matern52"))
    assert (abs(100 * below - levels) < 2).all()
