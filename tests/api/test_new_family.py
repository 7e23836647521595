"""A family that the package has never heard of, defined here and fitted from end to end."""

import numpy as np
import pytest
import quick
from matplotlib.figure import Figure
from scipy import special, stats

import nemo_jax as nemo
from nemo_jax._cli import main
from nemo_jax._core.arrays import log_sigmoid, sigmoid
from nemo_jax._families import FAMILIES, Family, Link
from nemo_jax._table import response

pytestmark = pytest.mark.slow
TRIALS = 10


class MarksLink(Link):
    def mean(self, predictor):
        return TRIALS * special.expit(predictor)

    def log_likelihood(self, value, predictor):
        return stats.binom.logpmf(value, TRIALS, special.expit(predictor))

    def simulate(self, rng, predictor, normal):
        return rng.binomial(TRIALS, special.expit(predictor)).astype(float)


class Marks(Family):
    """Marks out of ten: binomial, with log odds f."""

    accepts, link, scale = response.Accepted("marks", response.whole), MarksLink, "log odds"

    def log_likelihood(self, value, predictor, nuisance):
        return value * predictor + TRIALS * log_sigmoid(-predictor)

    def slope(self, value, predictor, nuisance):
        return value - TRIALS * sigmoid(predictor)

    def augment(self, random, value, predictor, nuisance):
        weight = random.polya_gamma(TRIALS + 0 * value, predictor)
        return (value - TRIALS / 2) / weight, weight

    def working(self, value, nuisance):
        return 5 * (value / TRIALS - 0.5)


TABLE, TRUTH = nemo.simulate.sine(seed=0, subjects=48, times=12, missing=0)
EXPECTED = TRIALS * special.expit(TRUTH.curves.ravel())
TABLE["value"] = np.random.default_rng(0).binomial(TRIALS, EXPECTED / TRIALS)


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "marks", Marks())
        yield


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("marks") / "fit.nc"
    quick.fit(TABLE, nemo.Model(family="marks", factors=2), draws=200).save(path)
    return nemo.load(path)


def test_its_curves_are_recovered(fit):
    band = fit.predict(TABLE)
    assert 0.88 < ((band["lower"] < EXPECTED) & (band["upper"] > EXPECTED)).mean() < 0.995
    assert np.std(band["estimate"] - EXPECTED) < 0.6 * np.std(TABLE["value"] - EXPECTED)


def test_a_new_subject_is_predicted_like_its_fitted_twin(fit):
    new = TABLE[:12].assign(id="new")
    ours, twin = fit.predict(new, given=new), fit.predict(TABLE[:12])
    assert (abs(ours["estimate"] - twin["estimate"]) < (twin["upper"] - twin["lower"]) / 5).all()
    assert fit.predict(new, kind="observation")["upper"].isin(range(TRIALS + 1)).all()


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_loo_lies_between_the_truths_score_and_the_means(fit):
    means = TABLE.groupby("time")["value"].transform("mean")
    worst, best = (
        stats.binom.logpmf(TABLE["value"], TRIALS, own / TRIALS).sum() for own in (means, EXPECTED)
    )
    assert (worst + best) / 2 < fit.loo().elpd < best


def test_it_is_named_in_print_plots_and_on_the_command_line(fit, tmp_path, capsys):
    assert str(fit).splitlines()[1].split() == ["Family:", "marks"]
    assert "noise" not in fit.tables()
    [ax] = fit.plot_mean(ax=Figure().subplots()).axes
    assert ax.get_ylabel() == "value (log odds scale)"
    TABLE.to_csv(tmp_path / "marks.csv", index=False)
    assert main(["inspect", str(tmp_path / "marks.csv"), "--family", "marks"]) == 0
    assert "'value' (marks)" in capsys.readouterr().out
