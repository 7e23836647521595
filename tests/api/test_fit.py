"""A fit as users see it."""

import sys

import arviz as az
import jax
import numpy as np
import pytest
import quick
import xarray as xr

import nemo_jax as nemo
from nemo_jax import _paper, _sampling
from nemo_jax._chains.compiling.compile import compiled
from nemo_jax._chains.planning import lengths
from nemo_jax._draws import alignment

TABLE, TRUTH = nemo.simulate.sine(seed=0, subjects=24, times=12, missing=0)


@pytest.fixture(scope="module")
def fit():
    return nemo.Model(factors=2).fit(TABLE, seed=1, progress=False)


def test_default_run_goes_on_until_converged(fit):
    summary = fit.summary()
    assert fit.converged
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert "Converged" in str(fit)


def test_verdict_is_that_of_arviz_on_the_covariance(fit):
    """The first eigenvalue, recomputed from the whole covariance surface."""
    loadings, time = quick.draws(fit), fit.idata.posterior["time"].to_numpy()
    root = np.sqrt(np.trapezoid(np.eye(time.size), time))
    largest = np.linalg.eigvalsh(loadings @ loadings.mT * np.outer(root, root))[..., -1]
    draws = xr.Dataset({"x": (("chain", "draw"), largest)})
    row = fit.summary().loc["root eigenvalue 1"]
    assert row["ess_bulk"] == pytest.approx(float(az.ess(draws)["x"]))
    assert row["estimate"] == pytest.approx(np.sqrt(largest).mean())


def test_posterior_is_labelled_aligned_and_orthogonal(fit):
    posterior = fit.idata.posterior
    assert posterior["loadings"].dims == ("chain", "draw", "time", "factor")
    assert posterior["scores"].dims == ("chain", "draw", "subject", "factor")
    np.testing.assert_array_equal(posterior["time"], TRUTH.time)
    assert float(az.rhat(xr.Dataset({"x": posterior["scores"]}))["x"].max()) < 1.02
    loadings = quick.draws(fit)
    assert np.abs(np.trapezoid(loadings.prod(-1), TRUTH.time)).max() < 1e-4
    assert quick.draws(fit, "scores").var() == pytest.approx(1, abs=0.25)
    assert fit.variance_explained()["estimate"].is_monotonic_decreasing


def test_truth_lies_in_the_bands(fit):
    band = fit.mean(simultaneous=True, prob=0.99)
    assert ((band["lower"] < TRUTH.mean) & (band["upper"] > TRUTH.mean)).all()
    first = fit.loadings(simultaneous=True, prob=0.99).query("factor == 1")
    true = TRUTH.loadings[:, 0] * np.sign(TRUTH.loadings[:, 0] @ first["estimate"])
    assert ((first["lower"] < true) & (true < first["upper"])).all()
    sigma = fit.summary(prob=0.99).loc["sigma"]
    assert sigma["lower"] < TRUTH.sigma < sigma["upper"]


def test_population_mean_adds_the_sampling_variance_of_subjects(fit):
    extra = quick.draws(fit, "population_mean") - quick.draws(fit, "mu")
    expected = (quick.draws(fit) ** 2).sum(-1).mean((0, 1)) / 24
    np.testing.assert_allclose(extra.var((0, 1)), expected, rtol=0.12)


def test_simultaneous_band_holds_that_share_of_whole_curves(fit):
    band, draws = fit.mean(simultaneous=True, prob=0.8), quick.draws(fit, "population_mean")
    inside = (band["lower"].to_numpy() <= draws) & (draws <= band["upper"].to_numpy())
    assert inside.all(-1).mean() == pytest.approx(0.8, abs=0.002)


def test_derivative_is_the_slope_in_the_users_units(fit):
    time = np.array([-2.0, 0.3, 1.7])
    above, below = (fit.mean(time=time + step)["estimate"] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(
        fit.mean(time=time, derivative=1)["estimate"], (above - below) / 2e-3, atol=1e-4
    )


def test_short_run_warns_and_says_what_to_try():
    with pytest.warns(nemo.ConvergenceWarning, match="ESS of .* fit.extend"):
        short = nemo.Model(factors=2).fit(TABLE, **quick.RUN | {"draws": 20})
    assert not short.converged
    assert quick.draws(short).shape == (2, 20, 12, 2)


def test_one_chain_is_never_called_converged():
    assert not quick.fit(TABLE, chains=1, draws=3000).converged


def test_default_run_thins_and_stops_at_its_limit(monkeypatch):
    monkeypatch.setattr("nemo_jax._draws.verdict.LEAST_ESS", 10**6)
    limited = quick.fit(TABLE, draws=None, max_sweeps=3000)
    assert limited._result.states.sweeps[0] == 3100
    assert quick.draws(limited).shape[1] == quick.draws(limited, "scores").shape[1] == 1500
    assert not limited.converged


def test_seed_repeats_a_run_and_an_unseeded_one_records_it():
    first = quick.fit(TABLE, seed=None)
    quick.assert_same_draws(first, quick.fit(TABLE, seed=first.seed, chain_method="sequential"))
    assert not np.allclose(quick.draws(first), quick.draws(quick.fit(TABLE, seed=first.seed + 1)))


def test_extending_gives_the_draws_of_a_longer_run():
    longer, extended = quick.fit(TABLE, draws=130), quick.fit(TABLE)
    with pytest.warns(nemo.ConvergenceWarning):
        extended = extended.extend(30, progress=False)
    quick.assert_same_draws(longer, extended)


def test_new_values_priors_lengths_and_nearby_sizes_compile_nothing(fit):
    before = compiled.cache_info().misses
    prior = nemo.Prior(kernel="periodic", period=7.0, nu_loadings=1e-14, amplitude_scale=2.0)
    quick.fit(
        quick.table(5, 22, 11),
        nemo.Model(factors=2, prior=prior),
        seed=9,
        draws=37,
        thin=2,
        chains=3,
    )
    assert compiled.cache_info().misses == before


def test_the_loadings_length_scale_is_the_approximate_fits_unless_it_is_sampled(fit):
    approximate = nemo.Model(factors=2).fit(TABLE, sampler="approximate", progress=False)
    [estimate] = np.unique(quick.draws(approximate, "length_scale"))
    np.testing.assert_allclose(
        quick.draws(fit.extend(20, progress=False), "length_scale"), estimate
    )
    assert (
        quick.draws(fit, "amplitude").std() > 0 and quick.draws(fit, "mean_length_scale").std() > 0
    )
    sampled = quick.fit(TABLE, nemo.Model(factors=2, prior=nemo.Prior(sample_length_scale=True)))
    assert np.unique(quick.draws(sampled, "length_scale")).size > 3


def test_fixed_hyperparameters_are_in_the_users_units():
    fixed = quick.fit(
        TABLE, nemo.Model(factors=2, prior=nemo.Prior(length_scale=2.0, amplitude=0.7))
    )
    np.testing.assert_allclose(quick.draws(fixed, "length_scale"), 2.0)
    np.testing.assert_allclose(quick.draws(fixed, "amplitude"), 0.7)
    assert quick.draws(fixed, "mean_amplitude").std() > 0


def test_proposals_adapt_in_warm_up_only():
    short, long = (quick.fit(TABLE, draws=draws)._result.states for draws in (10, 100))
    untuned = quick.fit(TABLE, tune=0)._result.states
    np.testing.assert_equal(short.adaptation.kernels, long.adaptation.kernels)
    for name, tuning in short.adaptation.kernels.items():
        assert not np.allclose(tuning["log_step"], untuned.adaptation.kernels[name]["log_step"])


def test_fitting_changes_no_global_setting(fit):
    assert not jax.config.jax_enable_x64
    assert quick.draws(fit).dtype == np.float64


def test_progress_bar_names_the_stage_in_a_terminal_only(capsys, monkeypatch):
    quick.fit(TABLE, progress=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    quick.fit(TABLE, progress=True)
    assert "Compiling" in capsys.readouterr().err


def test_value_that_is_not_finite_is_an_error():
    with pytest.raises(nemo.SamplingError, match="not finite"):
        quick.fit(TABLE, nemo.Model(factors=2, prior=nemo.Prior(amplitude=1e-300)))


def test_run_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(nemo.DataError, match=r"GB of memory .* fewer draws"):
        quick.fit(TABLE, draws=10**10)


def test_scores_are_thinned_beyond_a_size_and_predictions_hold(fit, monkeypatch):
    monkeypatch.setattr("nemo_jax._draws.kept.MOST_SCORES", 5000)
    thinned = quick.fit(TABLE, draws=1000)
    assert thinned.idata["thinned_scores"]["scores"].shape == (2, 50, 24, 2)
    ours, full = thinned.predict(TABLE), fit.predict(TABLE)
    width = full["upper"] - full["lower"]
    assert ((ours["estimate"] - full["estimate"]).abs() < 0.06 * width).all()
    assert ((ours["upper"] - ours["lower"]) / width).mean() == pytest.approx(1, abs=0.05)


def test_large_dense_data_start_short_and_go_on_until_converged(fit, monkeypatch):
    monkeypatch.setattr(lengths, "LARGE", len(TABLE) - 1)
    judged, judge = [], _sampling.judge

    def watched(quantities):
        judged.append((quantities["mu"].shape[1], judge(quantities)))
        return judged[-1][1]

    monkeypatch.setattr(_sampling, "judge", watched)
    short = nemo.Model(factors=2).fit(TABLE, seed=1, progress=False)
    assert short.converged
    assert "after 40 warm-up" in str(short)
    assert "after 100 warm-up" in str(fit)
    draws, verdicts = zip(*judged, strict=True)
    assert (draws[0], draws[-1]) == (250, short.idata.posterior.sizes["draw"])
    assert not any(each.converged for each in verdicts[:-1])
    ours, full = short.mean(), fit.mean()
    # Monte Carlo error is about a sixtieth of the band's width.
    assert ((ours - full)["estimate"].abs() < (full["upper"] - full["lower"]) / 15).all()


def test_auto_chooses_up_to_its_ceiling_and_down_to_none():
    model = nemo.Model(prior=nemo.Prior(max_factors=2))
    both = quick.fit(quick.table(2), model)
    assert both.n_factors == 2
    assert "All 2 factors tried are active" in str(both)
    noise = quick.fit(nemo.simulate.noise(subjects=41, times=12).table, model)
    assert noise.n_factors == 0
    assert noise.loadings().empty
    assert noise.predict(quick.rows(3, 0.5))["estimate"].item() == pytest.approx(0, abs=0.3)


@pytest.mark.slow
def test_the_papers_rule_raises_its_ceiling(monkeypatch):
    monkeypatch.setattr(_paper, "CEILINGS", (1, 2))
    monkeypatch.setattr(_paper.pilot_counts, "__defaults__", (1,))
    prior = nemo.Prior(max_factors=2, selection="bands")
    assert quick.fit(quick.table(2), nemo.Model(prior=prior)).n_factors == 2


def test_matching_undoes_shuffled_labels_and_signs():
    rng, weights = np.random.default_rng(0), np.full(12, 1 / 12)
    true = np.linalg.qr(rng.normal(size=(12, 3)))[0] * [3, 2, 1.9]
    draws = np.stack([true[:, rng.permutation(3)] * rng.choice([-1, 1], 3) for _ in range(400)])
    draws = np.dstack(
        [draws + 0.02 * rng.normal(size=draws.shape), 0.02 * rng.normal(size=(400, 12, 1))]
    )
    order, signs = alignment.match(draws, weights)
    aligned = (np.take_along_axis(draws, order[:, None], 2) * signs[:, None])[..., :3]
    assert np.abs(aligned - true * np.sign((aligned[0] * true).sum(0))).max() < 0.11
    assert _paper.by_bands(draws, weights) == 3


@pytest.mark.parametrize("nearest", [False, True])
def test_a_weak_factor_among_idle_ones_is_lost_by_nearest_matching_only(nearest):
    rng, weights = np.random.default_rng(0), np.ones(12)
    weak = np.eye(12)[0] * rng.choice([-0.5, 0.5], (2000, 1)) + 0.15 * rng.normal(size=(2000, 12))
    idle = rng.normal(size=(2000, 12, 3)) * [0.2, 0.1, 0.02]
    draws = np.dstack([idle, weak])
    order, signs = alignment.match(draws, weights, nearest)
    first = (np.take_along_axis(draws, order[:, None], 2) * signs[:, None]).mean(0)[:, 0]
    assert (np.abs(first - 0.5 * np.eye(12)[0]).max() < 0.02) != nearest  # 6 standard errors


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nemo.Model(family="poisson"), "family must be one of"),
        (lambda: nemo.Model(factors=-1), "factors"),
        (lambda: nemo.Model(factors=0, covariates=["x"], effects="factors"), "through the factors"),
        (lambda: nemo.Model(effects="any"), "effects must be one of"),
        (lambda: nemo.Model(noise="t"), "noise, unless a Noise"),
        (lambda: nemo.Noise(heavy_tails=1), "heavy_tails"),
        (lambda: nemo.Model(family="count", noise=nemo.Noise(over_time=True)), "Gaussian values"),
        (lambda: nemo.Prior(clock="log", kernel="periodic", period=1), "linear clock"),
        (lambda: nemo.Model(covariates=["time"]), "two roles"),
        (lambda: nemo.Prior(kernel="periodic"), "period"),
        (lambda: nemo.Prior(nu_loadings=0), "nu_loadings"),
        (lambda: nemo.Model().fit(TABLE, sampler="nuts"), "sampler"),
        (lambda: nemo.Model().fit(TABLE, shards=99), "shards=99"),
        (lambda: nemo.Model(grid=[0, 1]).fit(TABLE), "grid must"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
def test_acceptance_rates_are_near_what_warm_up_aims_at():
    """Over 4 × 300 sweeps a rate errs by about 0.015, and tuning leaves it off by up to 0.1."""
    table = nemo.simulate.gaussian(subjects=24, missing=0.75).table
    fit = nemo.Model(factors=2, noise="constant").fit(table, seed=1, draws=300, progress=False)
    rates = fit.idata.sample_stats.mean()
    assert rates["acceptance_rate"] == pytest.approx(0.75, abs=0.15)
    assert rates["mean_acceptance_rate"] == pytest.approx(0.3, abs=0.15)
    assert rates["loadings_acceptance_rate"] == pytest.approx(0.4, abs=0.15)
