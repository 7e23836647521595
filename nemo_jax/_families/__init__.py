"""The families of observations, one file each."""

from nemo_jax._families.base import Family, Link
from nemo_jax._families.count import Count
from nemo_jax._families.gaussian import Gaussian
from nemo_jax._families.hazard import Hazard
from nemo_jax._families.inflated import Inflated
from nemo_jax._families.logit import Logit
from nemo_jax._families.ordinal import Ordinal
from nemo_jax._families.probit import Probit

__all__ = [
    "FAMILIES",
    "HAZARD",
    "WITH_EXTRA_ZEROS",
    "Family",
    "Link",
    "covariate_family",
    "family_named",
]

FAMILIES: dict[str, Family] = {
    family.accepts.name: family for family in (Gaussian(), Probit(), Logit(), Ordinal(), Count())
}
WITH_EXTRA_ZEROS: dict[str, Family] = {Count.accepts.name: Inflated()}
HAZARD = Hazard()  # of an endpoint that is an event. No curve can have it.


def covariate_family(binary: bool) -> Family:
    """Of the model that fills a time-varying covariate's gaps."""
    return Probit() if binary else Gaussian()


def family_named(name: str) -> Family:
    """Of an endpoint, or of a curve."""
    return HAZARD if name == HAZARD.accepts.name else FAMILIES[name]
