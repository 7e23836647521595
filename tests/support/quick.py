"""Short fits that share one compiled program: 2 factors, up to 24 subjects, 9 to 16 times."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import nemo_jax as nemo
from nemo_jax._chains.running.engine import Engine

RUN = {"chains": 2, "draws": 100, "tune": 100, "seed": 1, "progress": False}


def table(seed=0, subjects=24, times=12):
    return nemo.simulate.sine(seed=seed, subjects=subjects, times=times, missing=0).table


def fit(data, model=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nemo.ConvergenceWarning)
        return (model or nemo.Model(factors=2)).fit(data, **RUN | options)


def draws(fit, name="loadings"):
    return fit.idata.posterior[name].to_numpy()


def assert_same_draws(first, second):
    for name in ("mu", "loadings", "scores", "sigma"):
        np.testing.assert_array_equal(draws(first, name), draws(second, name))


def interrupt(monkeypatch, when):
    """Press Ctrl-C once, before the first task at which the run's progress satisfies `when`."""
    advance, pressed = Engine.advance, []

    def interrupted(engine, runs):
        if not pressed and when(runs[0].progress):
            pressed.append(True)
            raise KeyboardInterrupt
        advance(engine, runs)

    monkeypatch.setattr(Engine, "advance", interrupted)


def changed(posterior, **changes):
    """With these fields of the posterior, or of its selected outcome, replaced."""
    whole = {name: changes.pop(name) for name in ("scores", "covariates") if name in changes}
    parts = list(posterior.parts)
    parts[posterior.selected] = replace(parts[posterior.selected], **changes)
    return replace(posterior, parts=tuple(parts), **whole)


def rows(subject, time, **columns):
    return pd.DataFrame({"id": subject, "time": np.atleast_1d(time), **columns})


def assert_resumes(monkeypatch, table, model, *, draws, checkpoint):
    """A fit stopped after 100 draws and resumed has the draws of one that was never stopped."""
    interrupt(monkeypatch, lambda now: now.stage == "main" and now.drawn >= 100)
    assert fit(table, model, draws=draws, checkpoint=checkpoint).interrupted
    resumed = fit(table, model, draws=draws, checkpoint=checkpoint)
    assert_same_draws(resumed, fit(table, model, draws=draws))
