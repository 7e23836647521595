"""When a default run counts its early draws as warm-up. The verdicts are scripted."""

import numpy as np
import pytest
import quick

from nemo_jax import _sampling
from nemo_jax._draws.verdict import Verdict


def scripted(monkeypatch, later_rhat, **options):
    """Every whole run has an R-hat of 1.2, and its later half this one."""
    longest = [0]

    def judge(quantities):
        whole = quantities["mu"].shape[1] > max(longest)
        longest.append(quantities["mu"].shape[1])
        return Verdict(500, 1.2 if whole else later_rhat, "mu", "mu")

    monkeypatch.setattr(_sampling, "judge", judge)
    return quick.fit(quick.table(), **{"draws": None, "tune": None, "max_sweeps": 600} | options)


def test_the_earlier_half_is_dropped_if_the_later_agrees(monkeypatch):
    fit = scripted(monkeypatch, 1.0)
    kept = quick.draws(fit, "sigma").shape[1]
    whole = quick.fit(quick.table(), tune=None, draws=2 * kept)
    assert fit.converged
    assert fit._result.ending.tune == whole._result.ending.tune + kept
    np.testing.assert_array_equal(quick.draws(fit, "sigma"), quick.draws(whole, "sigma")[:, kept:])
    found, expected = (
        quick.draws(own, "loadings") @ quick.draws(own, "scores").mT for own in (fit, whole)
    )
    np.testing.assert_allclose(found, expected[:, kept:], atol=1e-9)


@pytest.mark.parametrize(("later_rhat", "tune"), [(1.19, None), (1.0, 100)])
def test_all_is_kept_if_it_is_no_better_or_warm_up_was_set(later_rhat, tune, monkeypatch):
    fit = scripted(monkeypatch, later_rhat, tune=tune)
    assert (fit.converged, quick.draws(fit, "sigma").shape[1]) == (False, 600)


def test_dropped_draws_count_towards_the_limit(monkeypatch):
    result = scripted(monkeypatch, 1.05)._result
    assert result.posterior.draws.sizes["draw"] < 600
    assert result.states.sweeps[0] - result.states.tuned[0] == 600
