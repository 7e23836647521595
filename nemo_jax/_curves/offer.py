"""The parts of an outcome's noise that a fit may choose among."""

from dataclasses import replace

import numpy as np

from nemo_jax._core.noise import Parts
from nemo_jax._curves.setup import Gather, Setup, nearest
from nemo_jax._families import WITH_EXTRA_ZEROS, zeros
from nemo_jax._spec import Spec
from nemo_jax._table import Records

PILE = 0.1  # the share of values; heavy tails cannot collapse on fewer
LOCAL_PILE = 0.5  # of one time's values. With ν = 4 they collapse on 80%, and chains slow sooner.
# Grid points. An approximate fit with the serial process costs their cube for each curve.
MOST_FOR_SERIAL = 128


def parts_on_offer(
    spec: Spec, records: Records, grid: np.ndarray, gather: Gather, choose: bool
) -> Parts[bool | str]:
    noise = Parts(*(part if choose else part is True for part in spec._noise_parts()))
    tails, by_subject = noise.heavy_tails, noise.by_subject
    if "auto" in (tails, by_subject) and _piles_up(records, grid, gather):
        return noise._replace(heavy_tails=tails is True, by_subject=by_subject is True)
    return noise


def _piles_up(records: Records, grid: np.ndarray, gather: Gather) -> bool:
    """Whether many values equal the smallest or the largest, as at a floor or a ceiling.

    A fit could explain those exactly, and call all the others outliers. Noise that varies over time
    lets it do so at one time alone, or towards an end, as where a drug has washed out.
    """
    exact = ~np.isnan(records.value) & (True if records.censored is None else records.censored == 0)
    values = records.value[exact]
    ends = np.concatenate(
        gather(np.array([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    )
    at_an_end = np.isin(values, [ends[::2].min(), ends[1::2].max()])
    place = nearest(grid, records.time[exact])
    piled, total = (
        np.sum(gather(np.bincount(rows, minlength=grid.size)), 0)
        for rows in (place[at_an_end], place)
    )
    excess = piled - LOCAL_PILE * total
    local = max(excess.max(), excess.cumsum().max(), excess[::-1].cumsum().max())
    return bool(piled.sum() > 10 + PILE * total.sum() or local > 2)


def with_serial(setup: Setup) -> Setup:
    """A process does not repeat. A visit's own need not, but a subject's periodic curve must."""
    repeats = setup.period is not None and not setup.has_visits
    if setup.noise.serial == "auto" and (repeats or len(setup.grid) > MOST_FOR_SERIAL):
        return replace(setup, noise=setup.noise._replace(serial=False))
    return setup


def has_extra_zeros(spec: Spec, place: np.ndarray, value: np.ndarray, gather: Gather) -> bool:
    if spec.family not in WITH_EXTRA_ZEROS or spec.extra_zeros != "auto":
        return spec.extra_zeros is True
    pairs, repeats = np.unique(place + 1j * value, return_counts=True)
    tally = pairs.real.astype(int), pairs.imag, repeats
    return zeros.are_extra(*(np.concatenate(gather(column)) for column in tally))
