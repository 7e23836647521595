"""Which numeric covariates' effects bend, and how freely."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_jax._approximate.bending import Additions
from nemo_jax._approximate.estimate import Estimate
from nemo_jax._curves.setup import Gather, Setup, alone
from nemo_jax._curves.splines import MOST_FUNCTIONS, Spline
from nemo_jax._errors import DataError
from nemo_jax._spec import Spec
from nemo_jax._table import Records

SIZES = np.geomspace(0.003, 4, 60)  # of a bend, as multiples of the prior for a straight effect
LEVEL = 0.05  # the chance that a straight effect is given a bend
# A bend gets the largest size whose log density is within this of the best, which is about the top
# of a 95% interval. The best size itself would flatten it by more than its bands allow for.
LEEWAY = 2.0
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
            "Leave it out of smooth=."
        )
    return sorted(numbers[name] for name in spec.smooth)


def as_named(spec: Spec, records: Records, setups: Sequence[Setup]) -> tuple[Setup, ...]:
    """With nothing chosen: the bends that the user names, as free as a straight effect is."""
    design = setups[0].design(records.covariates)
    named = [] if spec.smooth == "auto" else candidates(spec, records)
    splines = tuple(Spline.of(column, design[:, column]) for column in named)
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
    units = [setups[0].units[setups[0].varies[:, column].argmax()] for column in columns]
    additions = Additions(straight, list(map(Spline.at, splines, values)), units)
    sizes = gather(_sizes(additions, len(splines), spec.smooth != "auto"))[0]
    room = MOST_UNKNOWNS // (straight.data.points * max(int((sizes > 0).sum()), 1))
    most = int(np.clip(room, LEAST_FUNCTIONS, MOST_FUNCTIONS))
    bent = tuple(x.scaled(size, most) for x, size in zip(splines, sizes, strict=True) if size)
    return tuple(replace(setup, splines=bent) for setup in setups)


def _sizes(additions: Additions, count: int, is_named: bool) -> np.ndarray:
    """Zero for no bend. The clearest comes first, lest it show in a covariate that goes with it."""
    sizes = np.zeros(count)
    while left := np.flatnonzero(sizes == 0).tolist():
        evidence = np.array([additions.log_evidence(number, SIZES) for number in left])
        best = evidence.max(2)
        lead = best[:, 0] - np.quantile(best[:, 1:], 1 - LEVEL, axis=1)
        if lead.max() <= 0 and not is_named:
            break
        number, density = left[lead.argmax()], evidence[lead.argmax(), 0] - SIZES**2 / 2
        sizes[number] = SIZES[density > density.max() - LEEWAY].max()
        additions.add(number, sizes[number])
    return sizes
