"""The kinds of data on which the approximate fit was measured to be far from the exact one."""

from collections.abc import Iterator

from nemo_jax._posterior.result import Result

FEW_VALUES = 15  # a curve, of a binary or ordinal outcome. The bad case has 6, and a fair one 100s.
UNITS_A_FACTOR = 4  # With fewer, the leading factors' bands were a fifth too narrow, or more.


def rough_parts(result: Result) -> list[str]:
    """A sentence for each; none for an exact fit."""
    if not result.approximate:
        return []
    return [
        f"The approximation is rough here: {reason}. Use the default sampler for those."
        for reason in _reasons(result)
    ]


def _reasons(result: Result) -> Iterator[str]:
    outcomes, setup = result.posterior.outcomes, result.posterior.setup
    values = sum(outcome.setup.observations for outcome in outcomes) / setup.curves
    if all(outcome.records.coding.levels for outcome in outcomes) and values < FEW_VALUES:
        kind = "binary" if len(outcomes[0].records.coding.levels) == 2 else "ordinal"
        yield (
            f"with about {values:.0f} {kind} values a curve, bands for the mean, the effects and "
            "the factors' sizes can be half as wide as they should be"
        )
    if any(outcome.setup.extra_zeros for outcome in outcomes):
        yield (
            "with extra zeros it predicts well, but the mean, the effects and the loadings on the "
            "link's scale can be off by more than their bands"
        )
    level, units = setup.level_names[0], setup.units[0]
    factors = result.posterior.counts[level]
    if factors > 1 and units < UNITS_A_FACTOR * factors:
        yield (
            f"with {factors} factors for {units} {level}s, the leading factors' sizes are too "
            "small, and their bands and the mean's too narrow"
        )
