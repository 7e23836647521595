"""Groups set against a reference, as `contrast=` asks."""

from typing import Any, NamedTuple

import numpy as np

from nemo_jax._answers.groups import Groups
from nemo_jax._posterior.tables import Column


class Contrast(NamedTuple):
    compared: np.ndarray  # the groups away from the reference
    base: np.ndarray  # and each one's match at it
    columns: list[Column]  # that name the former
    is_ratio: bool

    @classmethod
    def of(cls, groups: Groups | None, contrast: Any, reference: Any) -> "Contrast | None":
        """From the user's arguments."""
        if contrast is False:
            if reference is not None:
                raise ValueError("reference= is the level of a contrast. Add contrast=True.")
            return None
        if contrast is not True and contrast != "ratio":
            raise ValueError(f"contrast must be True, False or 'ratio', not {contrast!r}.")
        if not (groups and groups.by):
            raise ValueError("contrast= compares groups. Name their covariate, as by='arm'.")
        compared, base = groups.pairs(reference)
        columns = [(name, labels[compared]) for name, labels in groups.columns]
        return cls(compared, base, columns, contrast == "ratio")

    def between(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Of the groups along this axis."""
        compare = np.divide if self.is_ratio else np.subtract
        return compare(values.take(self.compared, axis), values.take(self.base, axis))
