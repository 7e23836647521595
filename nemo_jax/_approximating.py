"""From records to a result, by the approximate fit alone."""

from dataclasses import replace

import numpy as np

from nemo_jax._approximate.fit import Approximation, fit
from nemo_jax._approximate.iterate import Tick
from nemo_jax._chains import bar
from nemo_jax._chains.planning import budget, ceilings, lengths
from nemo_jax._chains.progress import Ending, Size
from nemo_jax._chains.starting import independent
from nemo_jax._chains.starting.transform import measured
from nemo_jax._chains.verdict import Iteration
from nemo_jax._curves.prepare import join
from nemo_jax._curves.problem import Block, split
from nemo_jax._curves.setup import Setup
from nemo_jax._posterior import convert
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.result import Result
from nemo_jax._spec import Settings, Spec
from nemo_jax._table import Records

# Beyond so many numbers, drawing the scores would take longer than all the rest of the fit. They
# are then thinned, but to no fewer independent draws than a 95% interval needs.
QUICK_SCORES, LEAST_SCORED = 10**7, 200


def check(spec: Spec, settings: Settings) -> None:
    """Refuse the options that would change the answer, and that only chains can honour."""
    if settings.shards > 1:
        raise ValueError("sampler='approximate' runs on the host, in one piece. Leave shards out.")
    if spec.prior.selection == "bands" and "auto" in spec._wanted:
        raise ValueError(
            "The paper's rule chooses the factors from a run of the chains, which "
            "sampler='approximate' does not make. Give Model(factors=...) a number, or use "
            "Prior(selection='support')."
        )


def fit_one(
    spec: Spec, records: tuple[Records, ...], settings: Settings, progress: bool, number: int = 0
) -> Result:
    """`number` is the table's in a batch."""
    setups = measured(spec, records)
    settings = replace(settings, precision="float64")
    count = settings.draws or lengths.FIRST_DRAWS
    [block] = split(spec, records, setups)
    with bar.steps(progress) as tick:
        approximation = choose(spec, setups, block, tick)
        size = independent.size_of(approximation)
        stride = _score_stride(settings, count, setups[0], sum(size.factors))
        ending = Ending(
            factors=size.factors,
            noise=size.noise,
            number=number,
            tune=0,
            thin=1,
            stride=stride,
            interrupted=False,
        )
        seed = [settings.seed or 0, number, 0]
        shape = settings.chains, count
        posterior = _draw(spec, records, setups, block, approximation, shape, stride, seed, tick)
    verdict = Iteration(approximation.estimate.steps, approximation.settled)
    notes = tuple(ceilings.notes_on_factors(spec, setups, size.factors, approximate=True))
    return Result(spec, convert.align(posterior), settings, verdict, notes, ending, None)


def extend(result: Result, draws: int, progress: bool) -> Result:
    """The fit is deterministic, so it is simply made again."""
    spec, old, ending, settings = result.model, result.posterior, result.ending, result.settings
    records, setups = old.data
    [block] = split(spec, records, setups)
    size = Size(factors=ending.factors, noise=ending.noise)
    with bar.steps(progress) as tick:
        approximation = choose(spec, setups, block, tick)
        # Another release or machine may have made a different choice.
        if independent.size_of(approximation) != size:
            approximation = fit(block.problem, independent.request_for(size), tick)
        seed = [settings.seed or 0, ending.number, old.draws.sizes["draw"]]
        shape = settings.chains, draws
        new = _draw(spec, records, setups, block, approximation, shape, ending.stride, seed, tick)
    return replace(result, posterior=convert.align(convert.append(old, new)))


def _score_stride(settings: Settings, count: int, setup: Setup, factors: int) -> int:
    """Keep the scores of every so many draws. By default, fewer than memory would allow."""
    stride = lengths.score_stride(replace(settings, draws=count), setup, factors)
    if settings.draws is not None:
        return stride
    draws = settings.chains * count
    quick = -(-draws * setup.curves * factors // QUICK_SCORES)
    return max(stride, min(quick, draws // LEAST_SCORED, count // 2))


def choose(spec: Spec, setups: tuple[Setup, ...], block: Block, tick: Tick) -> Approximation:
    """The approximate fit, with its choice of whatever is "auto"."""
    most = ceilings.most_factors(spec, setups, approximate=True)
    return fit(block.problem, independent.request(spec, setups, most), tick)


def _draw(
    spec: Spec,
    records: tuple[Records, ...],
    setups: tuple[Setup, ...],
    block: Block,
    approximation: Approximation,
    shape: tuple[int, int],
    stride: int,
    seed: list[int],
    tick: Tick,
) -> Posterior:
    budget.check_approximate(approximation.estimate, shape[0] * shape[1], stride)
    # `convert` draws from the plain seed, so these numbers need a stream of their own.
    [rng] = np.random.default_rng(seed).spawn(1)
    raw = independent.draw(approximation, block, rng, shape, stride, tick)
    data, size = join([block], [block.problem], setups), independent.size_of(approximation)
    return convert.convert(spec, records, data, raw, size, stride, seed)
