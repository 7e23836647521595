"""What is chosen before any sampling: the model's defaults, the clock, the grid and the design."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nemo_jax as nemo
from nemo_jax._curves import clock, survey
from nemo_jax._curves.measure import measure
from nemo_jax._curves.sketch import sketch
from nemo_jax._paper import with_defaults
from nemo_jax._table import to_records

VISITS = np.array([0, 0.25, 0.5, 1, 1.5, 2, 4, 6, 8, 12, 24, 48, 72])
EVEN, FINE = np.linspace(0, 1, 30), np.linspace(0, 1, 500)


def waves(time, rank=2, seed=0, subjects=40):
    rng = np.random.default_rng(seed)
    loadings = np.cos(np.pi * np.arange(1, rank + 1)[:, None] * time)
    curves = np.sin(3 * time) + rng.normal(size=(subjects, rank)) @ loadings
    return rng.normal(curves, 0.1)


def doses():
    rng = np.random.default_rng(0)
    curves = 100 * (np.exp(-VISITS / 8) - np.exp(-3 * VISITS)) * rng.normal(1, 0.2, (40, 1))
    return nemo.from_matrix(rng.normal(curves, 2), VISITS)


def peak(time):
    return 5 * np.exp(-(((time - 0.4) / 0.004) ** 2) / 2)


def sketch_of(values, time, robust=True):
    subject, place = np.indices(values.shape).reshape(2, -1)
    return sketch(subject, time[place], values.ravel(), robust)


def frame_of(table, paper=False, **options):
    model = nemo.Model(**options)
    return measure(
        with_defaults(model, "paper" if paper else "blocked"), [to_records(table, model._schema)]
    )[0]


@pytest.mark.parametrize("rank", [0, 1, 2, 5])
def test_the_sketch_has_the_rank_mean_and_noise(rank):
    values = waves(EVEN, rank)
    found = sketch_of(values, EVEN, robust=False)
    assert found.dense
    assert found.functions.shape == (30, 1 + min(rank, 3))
    assert_allclose(found.functions[:, 0], values.mean(0))
    left = (1 - rank / 30) * (1 - rank / 40)  # of the noise, once the components are taken out
    assert found.variance.mean() == pytest.approx(0.01 * left, rel=4 * np.sqrt(2 / values.size))


def test_a_typo_does_not_move_the_sketchs_mean():
    values = waves(EVEN)
    clean, values[3, 7] = values[:, 7].mean(), 500
    robust, plain = (sketch_of(values, EVEN, own).functions[7, 0] for own in (True, False))
    assert abs(robust - clean) < 0.3 < 10 < abs(plain - clean)


def test_sparse_curves_are_sketched_by_their_mean_alone():
    rng = np.random.default_rng(0)
    time = rng.random(1000)
    found = sketch(np.arange(1000) // 4, time, rng.normal(np.sin(3 * time), 0.1), True)
    assert not found.dense
    assert_allclose(found.functions[:, 0], np.sin(3 * found.time), atol=4 * 0.1 / np.sqrt(25))


@pytest.mark.parametrize("bend", [0, *survey.BENDS])
def test_a_clock_has_its_inverse_and_its_rate(bend):
    assert_allclose(clock.reading(np.array([0.0, 1]), bend), [0, 1])
    assert_allclose(clock.time_at(clock.reading(EVEN, bend), bend), EVEN)
    slope = (clock.reading(EVEN + 1e-8, bend) - clock.reading(EVEN - 1e-8, bend)) / 2e-8
    assert_allclose(slope, clock.rate(EVEN, bend), rtol=1e-5)


def test_a_drugs_curve_gets_the_log_clock_and_is_read_on_it():
    setup = frame_of(doses())
    assert setup.bend >= 64
    time, grid = np.array([0.1, 3, 36, 60]), np.array(setup.grid)
    rate = setup.bend / 72
    assert_allclose(setup.reader(time) @ np.log1p(rate * grid), np.log1p(rate * time), atol=1e-6)
    assert_allclose(setup.reader(time, 1) @ np.log1p(rate * grid), 1 / (1 / rate + time), 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_even_curves_keep_the_linear_clock_and_the_plain_grid(seed):
    setup = frame_of(nemo.from_matrix(waves(FINE, seed=seed), FINE))
    assert (setup.bend, setup.refined, len(setup.grid)) == (0, False, 64)


def test_the_clock_can_be_set():
    assert frame_of(nemo.from_matrix(waves(EVEN), EVEN), prior=nemo.Prior(clock="log")).bend
    for prior in (nemo.Prior(clock="linear"), nemo.Prior(length_scale=5.0)):
        assert not frame_of(doses(), prior=prior).bend


def test_the_grid_is_refined_at_a_narrow_peak_only():
    table = nemo.from_matrix(waves(FINE) + peak(FINE), FINE)
    refined, plain = frame_of(table), frame_of(table, grid=64)
    added = np.setdiff1d(refined.grid, plain.grid)
    assert (refined.refined, plain.refined) == (True, False)
    assert 0 < added.size == len(refined.grid) - 64
    assert abs(added - 0.4).max() < 0.08
    errors = [
        abs(own.reader(FINE) @ peak(np.array(own.grid)) - peak(FINE)).max()
        for own in (refined, plain)
    ]
    assert errors[0] < 0.1 < 1 < errors[1]  # against the noise's sd


def test_refining_stops_at_its_limit(monkeypatch):
    monkeypatch.setattr(survey, "MOST_POINTS", 68)
    assert 64 < len(frame_of(nemo.from_matrix(waves(FINE) + peak(FINE), FINE)).grid) <= 68


def choices(setup):
    return setup.noise, setup.free_effects, setup.bend > 0


@pytest.mark.parametrize("by_sampler", [False, True])
def test_the_papers_settings_mean_its_model_unless_overruled(by_sampler):
    table, prior = doses(), nemo.Prior() if by_sampler else nemo.Prior.paper()
    assert choices(frame_of(table)) == (("auto", "auto", "auto", "auto"), True, True)
    assert choices(frame_of(table, by_sampler, prior=prior)) == ((False,) * 4, False, False)
    own = {"noise": nemo.Noise(heavy_tails=True, by_subject=False), "effects": "free"}
    found = frame_of(table, by_sampler, prior=replace(prior, clock="log"), **own)
    assert choices(found) == (("auto", True, False, False), True, True)


def test_a_single_sweep_takes_the_simplest_choice():
    assert nemo.Model(factors=1).problem(doses()).outcomes[0].noise is None
    problem = nemo.Model(factors=1, noise=nemo.Noise(heavy_tails=True)).problem(doses())
    assert problem.outcomes[0].parts == (False, True, False, False)


def test_an_interaction_is_rid_of_its_parts_in_the_design():
    rng, table = np.random.default_rng(0), nemo.from_matrix(waves(EVEN), EVEN)
    age, arm = rng.normal(60, 5, 40), rng.choice(["a", "b"], 40)
    table = table.assign(age=age.repeat(30), arm=arm.repeat(30))
    model = nemo.Model(covariates=["age", "arm", "age:arm"])
    records = to_records(table, model._schema)
    [setup], raw = measure(model, [records]), records.covariates
    design = setup.design(raw)
    assert np.corrcoef(raw.T)[1, 2] > 0.98
    assert_allclose(design.T @ design[:, 2] / 40, [0, 0, 1], atol=1e-6)
    slopes = np.linalg.lstsq(design, (raw - raw.mean(0)) @ [0.5, -3, 0.2])[0]
    assert_allclose(setup.to_design @ slopes, [0.5, -3, 0.2], atol=1e-6)
    assert not frame_of(table, covariates=["age", "arm"]).mixing


def test_values_that_pile_up_at_a_floor_keep_normal_tails():
    values = waves(EVEN)
    assert frame_of(nemo.from_matrix(values, EVEN)).noise == ("auto", "auto", "auto", "auto")
    floored = nemo.from_matrix(values.clip(0), EVEN)
    assert frame_of(floored).noise == ("auto", False, False, "auto")
    assert frame_of(floored, noise=nemo.Noise(heavy_tails=True)).noise == (
        "auto",
        True,
        False,
        "auto",
    )
