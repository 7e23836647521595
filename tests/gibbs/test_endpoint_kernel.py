"""The joint-distribution test of the endpoint's trajectory, and of its place outside NeMO."""

import joint
import pytest
import small

from nemo_jax._core.data import Outcome
from nemo_jax.gibbs._kernels import association, endpoint_hmc
from nemo_jax.gibbs._kernels.endpoint_hmc import EndpointHMC
from nemo_jax.gibbs._kernels.functions import Loadings
from nemo_jax.gibbs._kernels.rescale import Rescale
from nemo_jax.gibbs._model.problem import Problem

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow
MOVED = ["outcome 1 size", "outcome 1 effects", "outcome 1 predictor"]


def trajectory(**model):
    """`Loadings` follows, so that stale auxiliary variables would show."""
    options = {"endpoint": small.EVENT, "covariates": ["x"], "effects": "free"} | model
    return small.only(small.problem(2, **options), EndpointHMC(1), Loadings(0))


@pytest.mark.parametrize(
    "model",
    [
        {},
        pytest.param({"visit": "visit"}, marks=slow),
        *(
            pytest.param({"endpoint": "y", "family": {"y": family}}, marks=slow)
            for family in ("probit", "logit", "ordinal", "count")
        ),
    ],
    ids=["event", "visits", "probit", "logit", "ordinal", "count"],
)
def test_the_trajectory(model):
    scores = "subject score spread" if "visit" in model else "score spread"
    joint.assert_exact(trajectory(**model), [*MOVED, scores])


@slow
def test_a_trajectory_that_ignores_the_prior_is_caught(monkeypatch):
    prior = endpoint_hmc._Endpoint.prior
    monkeypatch.setattr(
        endpoint_hmc._Endpoint, "prior", lambda *x: (prior(*x)[0], 0 * prior(*x)[1])
    )
    joint.assert_caught(trajectory())


@slow
def test_steps_that_follow_the_association_need_their_correction(monkeypatch):
    """In a trajectory of one step, where the size matters most."""
    monkeypatch.setattr(association, "MOST_STEPS", 1)
    problem = small.only(small.problem(2, endpoint=small.EVENT), EndpointHMC(1))
    joint.assert_exact(problem, ["outcome 1 size"], repeats=60)
    monkeypatch.setattr(association, "_log_density_ratio", lambda *_: 0)
    joint.assert_caught(problem, repeats=60)


@slow
def test_stale_auxiliary_variables_are_caught(monkeypatch):
    monkeypatch.setattr(association, "observed_anew", lambda _, position, *rest: position)
    joint.assert_caught(trajectory(endpoint="y", family={"y": "probit"}))


@slow
def test_an_endpoint_inside_the_inner_product_is_caught(monkeypatch):
    problem = small.only(small.problem(2, endpoint="y"), Loadings(0))
    monkeypatch.setattr(Outcome, "weight", 1.0)
    joint.assert_caught(problem)


@slow
def test_rescaling_that_leaves_the_endpoints_points_uncounted_is_caught(monkeypatch):
    problem = small.only(small.problem(2, endpoint=small.EVENT), Rescale(0))
    monkeypatch.setattr(Problem, "is_real", property(lambda problem: problem.quadrature > 0))
    joint.assert_caught(problem)
