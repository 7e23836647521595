"""The normal posterior of nested scores, given a normal likelihood for each curve's.

A curve has the scores of its unit at every level, the outermost first, and each has the prior
N(0, 1). The innermost level is integrated out first, which leaves a likelihood for the units
around it, and so on outwards. Solving the outermost and substituting inwards then gives the means,
at a cost that is linear in the number of curves (Nolan, Menictas and Wand 2020).

Arrays may have further axes after the one for units, such as one for draws.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxtyping import Float

from nemo_jax._core.arrays import Array, join, namespace
from nemo_jax._core.data import Nesting
from nemo_jax._core.matrices import Matrices, Vectors, apply, invert, product, sum_along


class ScoreLikelihood(NamedTuple):
    """Each curve's log likelihood for its scores η, as η·linear - (η·precision η + misfit)/2."""

    precision: Float[Array, "factor factor *curve"]
    linear: Float[Array, "factor *curve"]
    misfit: Float[Array, "*curve"]

    @classmethod
    def of(cls, gram: Matrices, projection: Vectors, squares: Array) -> "ScoreLikelihood":
        """From each curve's FᵀQF and Fᵀb, for the mean and then the loadings."""
        misfit = squares - 2 * projection[0] + gram[0, 0]
        return cls(gram[1:, 1:], projection[1:] - gram[0, 1:], misfit)

    def beyond(self, known: Vectors) -> "ScoreLikelihood":
        """As a likelihood for η - known. If there are fewer, they are of the first factors."""
        count = len(known)
        shift = apply(self.precision[:count], known)
        misfit = self.misfit + (known * (shift - 2 * self.linear)[:count]).sum(0)
        return ScoreLikelihood(self.precision, self.linear - shift, misfit)

    def of_factors(self, factors: slice) -> "ScoreLikelihood":
        """With the scores on all others at zero."""
        return ScoreLikelihood(self.precision[factors, factors], self.linear[factors], self.misfit)

    def given(self, first: Vectors) -> "ScoreLikelihood":
        """For the later factors, given the scores on the first."""
        return self.beyond(first).of_factors(slice(len(first), None))


class Conditional(NamedTuple):
    """How one level's scores vary given the outer levels', with the inner ones integrated out."""

    covariance: Float[Array, "factor factor *unit"]
    root: Float[Array, "factor factor *unit"]  # covariance = rootᵀ root
    pivots: Float[Array, "factor *unit"]  # whose product is the precision's determinant
    response: Float[Array, "factor outer *unit"]  # the mean's fall for a unit of each outer score


class Elimination:
    """Of these levels' scores. Lists have an entry for each level, the outermost first.

    Attributes:
        conditionals: As above.
        intercepts: Each level's conditional mean, were all outer scores zero.
    """

    def __init__(self, levels: Sequence[Nesting], likelihood: ScoreLikelihood):
        self.levels, self.likelihood = levels, likelihood
        self.conditionals: list[Conditional] = []
        precision = likelihood.precision
        for number in reversed(range(len(levels))):
            outer = len(precision) - levels[number].factors
            covariance, root, pivots = invert(precision[outer:, outer:])
            cross = precision[outer:, :outer]
            response = product(covariance, cross)
            self.conditionals.insert(0, Conditional(covariance, root, pivots, response))
            if number:
                remaining = precision[:outer, :outer] - product(response, cross)
                precision = self._outwards(number, remaining, axis=2)
        self._linear = self.reduce(likelihood.linear)
        pairs = zip(self.conditionals, self._linear, strict=True)
        self.intercepts = [apply(own.covariance, linear) for own, linear in pairs]

    def reduce(self, linear: Float[Array, "factor *curve"]) -> list[Vectors]:
        """What a linear term becomes at each level, once the inner ones are integrated out."""
        by_level: list[Vectors] = []
        for number in reversed(range(len(self.levels))):
            outer = len(linear) - self.levels[number].factors
            by_level.insert(0, linear[outer:])
            if number:
                passed_on = apply(self.conditionals[number].response, linear[outer:])
                linear = self._outwards(number, linear[:outer] - passed_on, axis=1)
        return by_level

    def means(self, outermost: Vectors | None = None) -> Float[Array, "factor *curve"]:
        """Of each curve's scores; given the outermost level's, if those are stated."""
        means = self.intercepts[0] if outermost is None else outermost
        for number in range(1, len(self.levels)):
            outer = means[:, self.levels[number].outer]
            fall = apply(self.conditionals[number].response.swapaxes(0, 1), outer)
            means = join([outer, self.intercepts[number] - fall])
        return means

    def covariances(self) -> Float[Array, "factor factor *curve"]:
        """Of each curve's scores."""
        own = self.conditionals[-1].covariance
        if len(self.levels) == 1:
            return own
        root = self.outer_root()
        return _after_zeros(own, len(root), len(root)) + product(root, root)

    def outer_root(self) -> Float[Array, "outer factor *curve"]:
        """How a curve's scores vary with one standard normal for each of its outer scores.

        Curves share a normal if they share that score. What is left is the last `Conditional`.
        """
        root = self.conditionals[0].root[:0]
        for level, (before, own) in zip(self.levels[1:], pairwise(self.conditionals), strict=True):
            root = join([root, _after_zeros(before.root, 0, len(root))])[:, :, level.outer]
            root = join([root, -product(root.swapaxes(0, 1), own.response.swapaxes(0, 1))], 1)
        return root

    def log_determinants(self) -> Float[Array, "*unit"]:
        """For each outermost unit, of the precision of all the scores within it."""
        log = namespace(self.likelihood.linear).log
        return self.total([log(own.pivots).sum(0) for own in self.conditionals])

    def explained(self) -> Float[Array, "*unit"]:
        """For each outermost unit, twice the log density's rise from scores of zero to its mode."""
        pairs = zip(self._linear, self.intercepts, strict=True)
        return self.total([(linear * mean).sum(0) for linear, mean in pairs])

    def total(self, by_level: Sequence[Float[Array, "*unit"]]) -> Float[Array, "*unit"]:
        """For each outermost unit, the sum of numbers for itself and for all units within it."""
        total = by_level[-1]
        for number in reversed(range(1, len(self.levels))):
            total = by_level[number - 1] + self._outwards(number, total, axis=0)
        return total

    def _outwards(self, number: int, values: Matrices, axis: int) -> Matrices:
        return sum_along(values, axis, self.levels[number].outer, self.levels[number - 1].units)


def _after_zeros(matrices: Matrices, rows: int, columns: int) -> Matrices:
    widths = [(rows, 0), (columns, 0), *[(0, 0)] * (matrices.ndim - 2)]
    return namespace(matrices).pad(matrices, widths)
