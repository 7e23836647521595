"""The noise of Gaussian values, as users state it."""

from dataclasses import astuple, dataclass, fields

from nemo_jax._spec import checks


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How noise may depart from one scale and normal tails. Each part is True, False or "auto".

    Attributes:
        over_time: Its scale changes smoothly with time.
        heavy_tails: It is a Student t, so that outliers are discounted.
        by_subject: Some subjects are noisier than others.
    """

    over_time: bool | str = "auto"
    heavy_tails: bool | str = "auto"
    by_subject: bool | str = "auto"

    def __post_init__(self) -> None:
        for each in fields(self):
            checks.flag_or_auto(each.name, getattr(self, each.name))

    @property
    def _parts(self) -> tuple[bool | str, ...]:
        return astuple(self)
