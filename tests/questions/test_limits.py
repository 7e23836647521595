"""Too large a question is refused before any of the work."""

from types import SimpleNamespace

import fits
import numpy as np
import pandas as pd
import psutil
import pytest

import nemo_jax as nemo

MILLION = np.linspace(1, 2, 10**6)
pytestmark = pytest.mark.timeout(120)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.mean(time=MILLION),
        lambda fit: fit.loadings(time=MILLION),
        lambda fit: fit.effect("arm", time=MILLION),
        lambda fit: fit.covariance(time=MILLION[:5000]),
        lambda fit: fit.centiles(MILLION),
        lambda fit: fit.centiles(MILLION[:1000], time=MILLION[:1000]),
        lambda fit: fit.mean(at={"baseline": MILLION}),
        lambda fit: fit.derive("max", by="arm", at={"baseline": MILLION[:1500]}),
        lambda fit: fit.impute(MILLION),
        lambda fit: fit.predict(pd.DataFrame({"patient": 1, "week": MILLION})),
    ],
)
def test_the_limit_is_stated(ask):
    with pytest.raises(nemo.DataError, match=r"one call takes at most [0-9,]+\. Ask for fewer"):
        ask(fits.trial()[0])


@pytest.mark.parametrize("question", ["mean", "loadings", "noise", "impute"])
def test_what_memory_cannot_hold(question, monkeypatch):
    fit = fits.trial()[0]
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**8))
    with pytest.raises(nemo.DataError, match=r"GB of memory and 0\.1 GB is free"):
        getattr(fit, question)(time=MILLION[:20_000])
