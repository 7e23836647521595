"""The noise of Gaussian values, as users state it."""

from dataclasses import asdict, dataclass, fields

from nemo_jax._core.noise import Parts
from nemo_jax._spec import checks


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How noise may depart from independent, normal and even. Each part is True, False or "auto".

    Attributes:
        over_time: Its scale changes smoothly with time.
        heavy_tails: It is a Student t, so that outliers are discounted.
        by_subject: Some subjects are noisier than others.
        serial: Each curve has a stationary process of its own, for the wiggles that a few factors
            leave. It is part of the curve, and the only part that a family with a link can have.
    """

    over_time: bool | str = "auto"
    heavy_tails: bool | str = "auto"
    by_subject: bool | str = "auto"
    serial: bool | str = "auto"

    def __post_init__(self) -> None:
        for each in fields(self):
            checks.flag_or_auto(each.name, getattr(self, each.name))

    @property
    def _parts(self) -> Parts[bool | str]:
        return Parts(**asdict(self))
