"""The size of a model: what the approximate fit is asked to choose, and what it chose."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from nemo_jax._approximate.choices import BESIDE_PROCESS, MANY_FACTORS, Request
from nemo_jax._approximate.fit import Approximation
from nemo_jax._core.noise import Parts
from nemo_jax._curves.setup import Setup, noise_on_offer
from nemo_jax._spec import Spec

FIRST_FACTORS = 12  # Most data need fewer, and the cost of a step grows as their square.
# With so few, a factor that is too weak to be found can double the variance of a mean.
FEW_SUBJECTS = 40


@dataclass(frozen=True, kw_only=True)
class Size:
    """What the approximate fit chooses of a model."""

    factors: tuple[int, ...]  # at each level
    noise: tuple[Parts[bool], ...]  # the parts that each outcome has
    hazard: tuple[float, ...] = ()  # the sizes of its options, if it has any

    def __post_init__(self) -> None:
        """A file gives lists."""
        object.__setattr__(self, "factors", tuple(self.factors))
        object.__setattr__(self, "noise", tuple(Parts(*parts) for parts in self.noise))
        object.__setattr__(self, "hazard", tuple(self.hazard))

    @property
    def choices(self) -> dict[str, Any]:
        """These fields alone, whatever a subclass adds."""
        return {field.name: getattr(self, field.name) for field in fields(Size)}


def request_to_choose(
    spec: Spec, setups: Sequence[Setup], most: tuple[int, ...], given: bool = False
) -> Request:
    """To choose whatever is "auto", with at most so many factors; if `given`, exactly so many."""
    levels = list(zip(most if given else spec._wanted, most, strict=True))
    least = [0 if wanted == "auto" else count for wanted, count in levels]
    is_few = setups[0].subjects <= FEW_SUBJECTS and not spec.prior.paper_model
    if len(levels) > 1 or is_few:
        # No evidence of a level's variance is not evidence of none: intervals must allow for it.
        least = [min(1, count) if wanted == "auto" else count for wanted, count in levels]
    if spec.covariates and not setups[0].free_effects:  # The effects need a factor to act through.
        least[-1] = min(max(least[-1], 1), most[-1])
    first = [
        min(count, FIRST_FACTORS) if wanted == "auto" and not spec.prior.max_factors else count
        for wanted, count in levels
    ]
    is_open = levels[-1][0] == "auto" and not spec.prior.max_factors
    usual = MANY_FACTORS if setups[1:] else BESIDE_PROCESS
    with_process = min(most[-1], usual) if is_open else most[-1]
    noise = noise_on_offer(setups)
    if not with_process:  # Whoever asks for no factors means curves that do not differ.
        noise = tuple(parts._replace(serial=parts.serial is True) for parts in noise)
    return Request(tuple(first), tuple(least), most, noise, with_process)


def request_for(size: Size) -> Request:
    return Request.given(size.factors, size.noise)._replace(hazard=size.hazard)


def size_of(approximation: Approximation) -> Size:
    estimate, hazard = approximation.estimate, approximation.hazard
    sizes = () if hazard is None else hazard.sizes
    return Size(factors=estimate.counts, noise=estimate.noise, hazard=sizes)
