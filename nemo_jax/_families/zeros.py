"""Whether counts have more zeros than the plain count model can explain.

Near any one time that model's counts are a lognormal mixture of negative binomials. One negative
binomial fitted to them has a heavier lower tail, so zeros that it cannot explain are extra.
"""

import numpy as np
from scipy import special

MOST_WINDOWS, WINDOW_SIZE = 10, 200
# The share allows for a subject's counts not being independent.
LEAST_GAIN, LEAST_GAIN_A_COUNT = 10.0, 0.01


def are_extra(place: np.ndarray, value: np.ndarray, repeats: np.ndarray) -> bool:
    """From a tally of how often each value is seen nearest to each grid point."""
    sizes, total = np.bincount(place, repeats), repeats.sum()
    windows = np.clip(total // WINDOW_SIZE, 1, MOST_WINDOWS)
    window = ((sizes.cumsum() - sizes / 2) * windows // total)[place]
    gain = sum(_gain(value[window == w], repeats[window == w]) for w in np.unique(window))
    return bool(gain > LEAST_GAIN + LEAST_GAIN_A_COUNT * total)


def _gain(value: np.ndarray, repeats: np.ndarray) -> float:
    """The log likelihood that a share of extra zeros adds to one negative binomial's."""
    from scipy import optimize  # slow to import, and only counts need it

    zero = value == 0
    if zero.all() or not zero.any():
        return 0.0

    def loss(parameters: np.ndarray) -> float:
        log_mean, log_size, zero_odds = np.append(parameters, -np.inf)[:3]
        size, odds = np.exp(log_size), log_mean - log_size
        plain = value * special.log_expit(odds) + size * special.log_expit(-odds)
        plain -= special.betaln(size, value + 1) + np.log(value + size)
        each = np.where(zero, np.logaddexp(plain, zero_odds), plain)
        return np.logaddexp(0, zero_odds) - np.average(each, 0, repeats)

    def least(*start: float) -> float:
        bounds = [(None, None), (-7, 7), (None, None)][: len(start)]
        return optimize.minimize(loss, start, bounds=bounds).fun

    level, share = np.log(value @ repeats / repeats.sum()), repeats[zero].sum() / repeats.sum()
    inflated = least(level - np.log1p(-share), 0, special.logit(share))
    return max(least(level, 0) - inflated, 0) * repeats.sum()
