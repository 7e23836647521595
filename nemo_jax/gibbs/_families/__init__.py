"""The families that need augmenting, one file each. The Gaussian needs none."""

from nemo_jax.gibbs._families.base import Family
from nemo_jax.gibbs._families.count import Count
from nemo_jax.gibbs._families.inflated import Inflated
from nemo_jax.gibbs._families.logit import Logit
from nemo_jax.gibbs._families.ordinal import Ordinal
from nemo_jax.gibbs._families.probit import Probit

FAMILIES: dict[str, Family] = {
    "count": Count(),
    "inflated": Inflated(),
    "logit": Logit(),
    "ordinal": Ordinal(),
    "probit": Probit(),
}
