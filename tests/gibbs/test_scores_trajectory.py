"""The joint-distribution test of the scores' trajectory in a fit of several outcomes."""

import joint
import pytest
import small

from nemo_jax.gibbs._kernels import scores_hmc
from nemo_jax.gibbs._kernels.functions import Loadings
from nemo_jax.gibbs._kernels.scores_hmc import ScoresHMC

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.slow]


def trajectory(family=None):
    """`Loadings` follows, so that stale auxiliary variables would show."""
    family = family or {"b": "probit"}
    problem = small.problem(2, value=["a", "b"], family=family)
    graded = tuple(number for number, name in enumerate("ab") if name in family)
    return small.only(problem, ScoresHMC(graded), Loadings(0))


@pytest.mark.parametrize("family", [{"b": "probit"}, {"a": "ordinal", "b": "logit"}], ids=str)
def test_the_trajectory(family):
    joint.assert_exact(trajectory(family), ["score spread", "outcome 1 predictor"])


def test_one_that_forgets_the_other_outcome_is_caught(monkeypatch):
    rotation = scores_hmc.Rotation
    monkeypatch.setattr(scores_hmc, "Rotation", lambda *given: rotation(*given[:3], (0, 1)))
    joint.assert_caught(trajectory())


def test_stale_auxiliary_variables_are_caught(monkeypatch):
    monkeypatch.setattr(scores_hmc, "observed_anew", lambda _, position, *rest: position)
    joint.assert_caught(trajectory())
