"""Which numeric covariates' effects bend, and how freely."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from nemo_jax._approximate.bending import Additions
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._curves.setup import Gather, Setup, alone
from nemo_jax._curves.splines import MOST_FUNCTIONS, Spline, seen_functions
from nemo_jax._errors import DataError
from nemo_jax._spec import Spec
from nemo_jax._table import Records

SIZES = np.geomspace(0.003, 4, 60)  # of a bend, as multiples of the prior for a straight effect
LEVEL = 0.05  # the chance that a straight effect is given a bend
# A bend gets the largest size whose log density is within this of the best, which is about the top
# of a 95% interval. The best size itself would flatten it by more than its bands allow for.
LEEWAY = 2.0
# A smooth bend has so many functions. A rough one, as of codes for groups or of several turns, has
# all, with the jth multiplied by this power of j. It must have so much more log evidence.
SMOOTH_FUNCTIONS, ROUGH_POWER, ROUGH_PRICE = 7, 1.5, 1.0
MOST_UNKNOWNS = 2000  # grid points × functions, of all bends. Beyond, each gets fewer functions.
LEAST_FUNCTIONS = 2


def candidates(spec: Spec, records: Records, gather: Gather = alone) -> list[int]:
    """The user's columns that may bend, or must."""
    if not spec.smooth or (spec.smooth == "auto" and spec.prior.paper_model):
        return []
    numbers = {
        column.covariate: place
        for place, column in enumerate(records.coding.columns)
        if not (column.indicator or column.parts)
        and np.unique(np.concatenate(gather(np.unique(records.covariates[:, place])[:3]))).size > 2
    }
    if spec.smooth == "auto":
        return list(numbers.values())
    if others := [name for name in spec.smooth if name not in numbers]:
        raise DataError(
            f"{others[0]!r} is not a number with three values or more, so its effect cannot bend. "
            "Give its column as numbers, or leave it out of smooth=."
        )
    return sorted(numbers[name] for name in spec.smooth)


def as_named(spec: Spec, records: Records, setups: Sequence[Setup]) -> tuple[Setup, ...]:
    """With nothing chosen: the bends that the user names, as free as a straight effect is."""
    design = setups[0].design(records.covariates)
    named = [] if spec.smooth == "auto" else candidates(spec, records)
    splines = tuple(Spline.of(x, design[:, x]).weighted(np.ones(SMOOTH_FUNCTIONS)) for x in named)
    return tuple(replace(setup, splines=splines) for setup in setups)


def with_bends(
    spec: Spec,
    setups: Sequence[Setup],
    columns: list[int],
    straight: Estimate,
    gather: Gather = alone,
) -> tuple[Setup, ...]:
    """Of these candidates, given the fit without any."""
    values = [straight.data.design[:, 1 + column] for column in columns]
    splines = list(map(Spline.of, columns, values))
    levels = [int(setups[0].varies[:, column].argmax()) for column in columns]
    additions = Additions(straight, list(map(Spline.at, splines, values)), levels)
    seen = list(map(seen_functions, values))
    found = _weights(additions, [x.size for x in splines], seen, spec.smooth != "auto")
    weights = gather(found.ravel())[0].reshape(found.shape)
    room = MOST_UNKNOWNS // (straight.data.points * max(int(weights.any(1).sum()), 1))
    pairs = zip(splines, weights[:, : max(room, LEAST_FUNCTIONS)], strict=True)
    bent = tuple(spline.weighted(own[own > 0]) for spline, own in pairs if own.any())
    return tuple(replace(setup, splines=bent) for setup in setups)


def _weights(
    additions: Additions, functions: list[int], seen: list[int], is_named: bool
) -> Float[np.ndarray, "spline function"]:
    """Zero for no bend. The clearest comes first, lest it show in a covariate that goes with it."""
    weights = np.zeros((len(functions), MOST_FUNCTIONS))
    while left := np.flatnonzero(~weights.any(1)).tolist():
        weighed = {x: _weigh(additions, x, functions[x], seen[x]) for x in left}
        number = max(left, key=lambda x: weighed[x][0])
        lead, own = weighed[number]
        if lead <= 0 and not is_named:
            break
        weights[number, : own.size] = own
        additions.add(number, np.maximum(own, SIZES[0]))
    return weights


def _weigh(
    additions: Additions, number: int, functions: int, seen: int
) -> tuple[float, np.ndarray]:
    """By how much the evidence for a bend passes its test, and the weights of its functions.

    Those that the curves say nothing of get the likeliest size of a smooth bend, with no leeway.
    """
    order = np.arange(1, functions + 1)
    kinds = 1.0 * (order <= SMOOTH_FUNCTIONS), order**ROUGH_POWER / 2
    evidence = np.array([additions.log_evidence(number, kind, SIZES) for kind in kinds])
    smooth, rough = evidence.max((1, 3)) - [[0], [ROUGH_PRICE]]
    kind, best = int(rough[0] > smooth[0]), np.maximum(smooth, rough)
    density = evidence[:, :, 0] - SIZES**2 / 2
    is_allowed = (density[kind] > density[kind].max(1, keepdims=True) - LEEWAY).any(0)
    weights = SIZES[is_allowed].max() * kinds[kind]
    weights[seen:] = np.minimum(weights[seen:], SIZES[density[0, 0].argmax()])
    return best[0] - np.quantile(best[1:], 1 - LEVEL), weights
