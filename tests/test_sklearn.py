"""`FactorScores` among scikit-learn's tools. The fast tests share the program of `quick`."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import nemo_jax as nemo
from nemo_jax.sklearn import FactorScores

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")

TABLE, TRUTH = nemo.simulate.sine(seed=0, subjects=48, times=12, missing=0)
WHOLE = TABLE["value"].to_numpy().reshape(48, 12)
X = np.where(np.arange(WHOLE.size).reshape(WHOLE.shape) % 17, WHOLE, np.nan)
X[:, -1] = np.where(np.arange(48) < 24, np.nan, X[:, -1])  # no training curve reaches the end
SCORES = FactorScores(2, time=TRUTH.time, chains=2, draws=100, tune=100, random_state=1)


@pytest.fixture(scope="module")
def fitted():
    return clone(SCORES).fit(X[:24])


def test_new_curves_are_scored_and_filled_in(fitted):
    scores, truth = fitted.transform(X[24:]), TRUTH.curves[24:]
    assert abs(np.corrcoef(scores[:, 0], TRUTH.scores[24:, 0])[0, 1]) > 0.9
    errors, noise = fitted.inverse_transform(scores) - truth, np.std(WHOLE[24:] - truth)
    assert np.std(errors[:, :-1]) < 0.7 * noise
    assert np.std(errors[:, -1]) < np.std(truth[:, -2] - truth[:, -1])  # a forecast beats no change


def test_a_rows_scores_depend_on_it_alone(fitted):
    rows = np.vstack([X[24:36], np.full(12, np.nan)])
    scores = fitted.transform(rows)
    np.testing.assert_allclose(fitted.transform(rows[::-1]), scores[::-1])
    np.testing.assert_allclose(fitted.transform(rows[[3]]), scores[[3]])
    assert not scores[-1].any()


def test_a_clone_and_a_pickle_give_the_same_scores(fitted):
    expected = fitted.transform(X[:24])
    np.testing.assert_array_equal(clone(fitted).fit_transform(X[:24]), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(X[:24]), expected)


def test_cross_validation_of_a_pipeline():
    pipeline = make_pipeline(SCORES, LinearRegression())
    assert cross_val_score(pipeline, X, TRUTH.scores[:, 0], cv=2, error_score="raise").min() > 0.75


def test_data_frames_keep_their_index_and_columns_may_be_in_any_order(fitted):
    frame = pd.DataFrame(X[:24, ::-1], [f"s{i}" for i in range(24)], list("abcdefghijkl"))
    backwards = clone(SCORES).set_params(time=TRUTH.time[::-1]).set_output(transform="pandas")
    scores = backwards.fit_transform(frame)
    assert list(scores.columns) == ["factorscores0", "factorscores1"]
    assert scores.index.equals(frame.index)
    np.testing.assert_allclose(backwards.components_[:, ::-1], fitted.components_, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"time": [0, 1]}, "12 columns"), ({"time": [0] * 12}, "same time"), ({"factors": 0}, "fact")],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        FactorScores(**options).fit(X)


def test_bad_input_is_named(fitted):
    with pytest.raises(NotFittedError):
        FactorScores().transform(X)
    with pytest.raises(ValueError, match="11 features"):
        fitted.transform(X[:, 1:])
    with pytest.raises(ValueError, match="2 factors"):
        fitted.inverse_transform(np.zeros((1, 3)))


@pytest.mark.slow
def test_curves_with_no_factor_still_give_a_column():
    noise = np.random.default_rng(1).normal(size=(44, 12))
    with pytest.warns(UserWarning, match="no factor"):
        scores = clone(SCORES).set_params(factors="auto").fit_transform(noise)
    assert scores.shape == (44, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nemo_jax.DataWarning")
@parametrize_with_checks([FactorScores(1, noise="constant", chains=1, draws=4, tune=4)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_mask_is_as_nan(fitted):
    masked = np.ma.masked_array(np.nan_to_num(X[24:], nan=999), np.isnan(X[24:]))
    np.testing.assert_array_equal(fitted.transform(masked), fitted.transform(X[24:]))


@pytest.mark.parametrize("form", [float, str, "{} nm".format])
def test_column_names_that_are_numbers_are_the_times(form):
    time = [0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144.5]
    frame = pd.DataFrame(X[:24], columns=[form(x) for x in time])
    scores = FactorScores(2, sampler="approximate", random_state=1).fit(frame)
    assert scores.time_.tolist() == time
    with pytest.raises(ValueError, match="order"):
        scores.transform(frame.iloc[:, ::-1])


def test_a_pickle_holds_no_subjects_values_or_scores(fitted):
    content = pickle.dumps(fitted)
    scores = fitted.fit_.idata.posterior["scores"].to_numpy()[0, 0].ravel()
    for number in (*X[:24][~np.isnan(X[:24])], *scores):
        assert number.tobytes() not in content
    assert fitted.fit_.n_factors == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickle_of_the_last_release_gives_its_scores():
    path = Path(__file__).parent / "release" / "files" / "0.3.0" / "factor_scores.pickle"
    transformer, curves, scores = pickle.loads(path.read_bytes())
    np.testing.assert_allclose(transformer.transform(curves), scores, atol=0.05)
    assert transformer.fit_.n_factors == 1
