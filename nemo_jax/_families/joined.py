"""The links of several outcomes as one, over their rows laid end to end."""

from typing import Any

import numpy as np

from nemo_jax._families.base import Link


class Joined(Link):
    """For finding a subject's scores, which is all that needs the outcomes together."""

    def __init__(self, links: list[Link], sizes: list[int]):
        ends = np.cumsum([0, *sizes])
        self.links, self.sizes, self.rows = links, sizes, list(map(slice, ends, ends[1:]))
        self.concave = all(link.concave for link in links)  # type: ignore[misc]

    def pieces(self) -> list[tuple[Link, slice]]:
        return list(zip(self.links, self.rows, strict=True))

    def _each(self, method: str, *arrays: np.ndarray) -> list[Any]:
        return [
            getattr(link, method)(*(x[..., rows] for x in arrays)) for link, rows in self.pieces()
        ]

    def _join(self, parts: Any, draws: int) -> np.ndarray:
        shapes = ((draws, size) for size in self.sizes)
        return np.concatenate(list(map(np.broadcast_to, parts, shapes)), -1)

    def scaled(self, by: np.ndarray) -> "Joined":
        """`by` has a column for each outcome."""
        return Joined([link.scaled(by[:, [i]]) for i, link in enumerate(self.links)], self.sizes)

    def precision(self) -> np.ndarray | None:
        parts: Any = self._each("precision")
        return None if any(x is None for x in parts) else self._join(parts, len(parts[0]))

    def starts(self, value: np.ndarray, expected: np.ndarray) -> list[np.ndarray]:
        parts = self._each("starts", value, expected)
        ends = (0, -1)[: max(map(len, parts))]
        return [self._join([own[end] for own in parts], len(expected)) for end in ends]

    def expand(self, value: np.ndarray, predictor: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = zip(*self._each("expand", value, predictor), strict=True)
        return tuple(self._join(own, len(predictor)) for own in parts)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return self._join(self._each("mean", predictor), len(predictor))

    def log_likelihood(self, value: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        return self._join(self._each("log_likelihood", value, predictor), len(predictor))

    def simulate(
        self, rng: np.random.Generator, predictor: np.ndarray, normal: np.ndarray
    ) -> np.ndarray:
        normal = np.broadcast_to(normal, predictor.shape)
        parts = (link.simulate(rng, predictor[:, x], normal[:, x]) for link, x in self.pieces())
        return self._join(parts, len(predictor))
