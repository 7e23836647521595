"""Whether two sets of draws have the same posterior means and spreads, within Monte Carlo error."""

import arviz as az
import numpy as np
import xarray as xr

# Among a thousand correlated quantities, equal posteriors exceed this about 1 time in 300.
LIMIT = 4.7


def _features(posterior):
    loadings = np.asarray(posterior["loadings"])
    parts = [
        np.asarray(posterior["mu"]),
        (loadings**2).sum(-1),
        (loadings * loadings[:, :, :1]).sum(-1),
    ]
    parts += [
        np.asarray(posterior[name]).reshape(*loadings.shape[:2], -1)
        for name in ("sigma", "effects", "dispersion")
        if name in posterior
    ]
    return np.concatenate(parts, -1)


def worst_z(first, second):
    first, second = _features(first), _features(second)
    centre = np.concatenate([*first, *second]).mean(0)
    both = [np.concatenate([each, np.abs(each - centre)], -1) for each in (first, second)]
    errors = [
        az.mcse(xr.Dataset({"x": (("chain", "draw", "element"), each)}))["x"].to_numpy()
        for each in both
    ]
    return np.abs((both[0].mean((0, 1)) - both[1].mean((0, 1))) / np.hypot(*errors)).max()
