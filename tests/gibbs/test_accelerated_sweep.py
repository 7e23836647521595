"""From one state and key, an accelerator's sweep reaches the state that a CPU's does.

Without an accelerator, a CPU takes the forms that are meant for one.
"""

import generative
import jax
import joint
import numpy as np
import pytest
import small

from nemo_jax import Noise

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
REPLICATES = 200
CASES = {
    "serial process": {"preconditioned": True, "noise": Noise(serial=True), "irregular": True},
    "binary": {"family": "probit", "trajectory": True, "covariates": ["x"]},
}


@pytest.mark.parametrize("name", CASES)
def test_the_same_state_is_reached(name, monkeypatch):
    problem, rng = small.problem(2, **CASES[name]), np.random.default_rng(0)
    positions, _ = generative.draw_position(rng, problem, REPLICATES)
    values = generative.draw_values(rng, problem, positions)
    with jax.default_device("cpu"):
        expected = joint.run(problem, positions, values, 1).outcomes[0].functions
    if jax.default_backend() == "cpu":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    found = joint.run(problem, positions, values, 1).outcomes[0].functions
    # Normals are drawn in float32, so now and then a decision goes the other way.
    errors = np.abs(found - expected).max((1, 2))
    assert np.quantile(errors, 0.95) < 1e-3, np.quantile(errors, [0.05, 0.5, 0.95])
