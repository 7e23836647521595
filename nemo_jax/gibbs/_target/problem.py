"""What a sweep reads: curves on a grid and the prior, as arrays in standardised units.

Subjects lie along the last axis, so that small per-subject algebra vectorises across them. Every
axis may be padded, which lets problems of nearby sizes share one compiled program.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

if TYPE_CHECKING:
    from nemo_jax.gibbs._target.likelihood import Likelihood
    from nemo_jax.gibbs._target.terms import Term


OUTCOME = "outcome"  # the name of the axis that outcomes are mapped over
T = TypeVar("T")


class Rows(NamedTuple):
    """Observations, each reading a few neighbouring grid points of its subject's curve."""

    subject: Int[Array, "row"]
    start: Int[Array, "row"]
    stencil: Float[Array, "band row"]
    value: Float[Array, "row"]
    present: Float[Array, "row"]  # 0 for padding


class Earlier(NamedTuple):
    """For each row that continues a run of rows, the one before. Other rows have zeros."""

    linked: Float[Array, "row"]
    stencil: Float[Array, "band row"]  # from the later row's start
    value: Float[Array, "row"]
    most: Float[Array, ""]  # that the two rows' correlation may be


class Parts(NamedTuple, Generic[T]):
    """A value for each part of a `Noise`."""

    over_time: T
    heavy_tails: T
    by_subject: T
    serial: T


NO_PARTS: Parts[Any] = Parts(False, False, False, False)


class Unevenness(NamedTuple):
    """How Gaussian noise may depart from one scale, normal tails and independence."""

    parts: Parts[Bool[Array, ""]]  # whether each is in use
    basis: Float[Array, "wave grid"]  # of the log scale over time; coefficients are N(0, 1)
    at_point: Float[Array, "grid"]  # the number of rows nearest to each point, on all shards
    nearest: Int[Array, "row"]
    owner: Int[Array, "row"]  # the subject, even where curves are visits
    of_subject: Float[Array, "owner"]  # the number of rows
    earlier: Earlier | None = None  # where it may be serially correlated


class Evidence(NamedTuple):
    """Subject i's log likelihood for its curve f, as -(squares - 2 f·linear + f·Qf) / 2σ²."""

    bands: Float[Array, "band grid subject"]  # bands[b, j, i] is Q_i[j, j + b]
    linear: Float[Array, "grid subject"]
    squares: Float[Array, "subject"]


class Ladder(NamedTuple):
    """The kernel's eigendecomposition at each length scale ("rung") that the prior allows.

    Axes of length 2 hold the mean's entry, then the loadings'.
    """

    log_length: Float[Array, "2 rung"]
    log_mass: Float[Array, "2 rung"]
    start: Int[Array, "2"]  # the rung of the prior's mode
    shapes: Float[Array, "2 rung component grid"]  # eigenfunctions, zero on padding
    spreads: Float[Array, "2 rung component"]  # root eigenvalues, nugget included


class Constants(NamedTuple):
    """The prior's numbers. They are data, so changing one compiles nothing."""

    quadrature: Float[Array, "grid"]  # zero on padding
    ladder: Ladder
    learn_length: Bool[Array, "2"]
    learn_amplitude: Bool[Array, "2"]
    amplitude: Float[Array, "2"]  # the half-normal's scale, or the value if it is not learned
    nu_loadings: Float[Array, ""]
    nu_scores: Float[Array, ""]
    noise_shape: Float[Array, ""]
    noise_rate: Float[Array, ""]
    coefficient_scale: Float[Array, ""]
    effect_shapes: Float[Array, "component grid"]  # of the free part of a covariate's effect
    effect_spreads: Float[Array, "component"]


def static(default: Any) -> Any:
    """A dataclass field that selects the compiled program."""
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Between:
    """The subjects and their factors, where the problem's own "subjects" are visits."""

    owner: Int[Array, "subject"]
    counted: Float[Array, "owner"]
    fixed: Bool[Array, "covariate"]  # whether it is the same at all of a subject's visits
    nu_scores: Float[Array, ""]
    active: Int[Array, ""]
    factors: int = static(0)


class Kind(NamedTuple):
    """A family among those of several outcomes."""

    family: "Likelihood"
    nuisance: int  # the number of its parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Problem:
    """Everything a sweep needs besides the state: a pytree, made by `Model.problem`."""

    rows: Rows
    evidence: Evidence  # of the rows as they are, with unit weights
    counted: Float[Array, "subject"]  # 0 for padding
    covariates: Float[Array, "covariate subject"]
    prior: Constants
    # The factors in use. The other loadings stay zero: those of a level of visits that has none,
    # and those that a fit saved in format 1 or 2 may have to spare.
    active: Int[Array, ""]
    terms: tuple["Term", ...] = ()
    uneven: Unevenness | None = None
    side: Float[Array, "row"] | None = None  # -1 or 1 where the truth is below or above the value
    between: Between | None = None
    others: tuple["Problem", ...] = ()  # further outcomes, on the same grid, with the same scores
    joint: bool = static(False)  # whether it is one of several outcomes
    kind: Int[Array, ""] | None = None  # inside `over_outcomes`, this one's place in `kinds`
    kinds: tuple[Kind, ...] = static(())
    factors: int = static(0)
    family: "Likelihood" = field(metadata={"static": True})
    shared: bool = static(True)  # one length scale and amplitude for all loadings
    levels: int = static(0)
    free_effects: bool = static(False)  # whether effects may leave the span of the loadings
    collapsed: bool = static(True)  # whether they, and terms, are drawn with scores integrated out
    sampler: str = static("blocked")
    hamiltonian: bool = static(False)  # whether the sweep includes that move
    axis: str | None = static(None)  # the mesh axis that subjects are sharded over

    def total(self, partial: Any) -> Any:
        """Complete sums over subjects. This is all that shards ever exchange."""
        return partial if self.axis is None else jax.lax.psum(partial, self.axis)

    def across(self, partial: Any) -> Any:
        """Complete sums over the grid, which runs on through the other outcomes."""
        return jax.lax.psum(partial, OUTCOME) if self.kinds else partial

    @property
    def outcome_axis(self) -> str | None:
        return OUTCOME if self.kinds else None

    @property
    def outcomes(self) -> tuple["Problem", ...]:
        return replace(self, others=()), *self.others

    @property
    def direct(self) -> Array | bool:
        """Whether this outcome's values are the predictor plus noise."""
        if not self.kinds:
            return self.family.direct
        return jnp.array([each.family.direct for each in self.kinds])[self.kind]

    @property
    def subject_level(self) -> "Problem":
        """As the moves of the subjects' factors see it. Rows and covariates stay the visits'."""
        own = self.between
        assert own is not None
        sizes: dict[str, Any] = {
            "counted": own.counted,
            "active": own.active,
            "factors": own.factors,
        }
        prior = self.prior._replace(nu_scores=own.nu_scores)
        return replace(
            self,
            prior=prior,
            between=None,
            others=(),
            terms=(),
            uneven=None,
            hamiltonian=False,
            **sizes,
        )

    @property
    def in_use(self) -> Bool[Array, "factor"]:
        return jnp.arange(self.factors) < self.active

    @property
    def idle(self) -> Float[Array, "factor factor"]:
        """Ones on the diagonal, for the factors that are not in use."""
        return jnp.diag(~self.in_use).astype(self.dtype)

    @property
    def has_regression(self) -> bool:
        return bool(self.terms) or (self.free_effects and len(self.covariates) > 0)

    @property
    def guided(self) -> bool:
        """Whether the Hamiltonian move is the one for a single outcome with a link or limits."""
        latent = self.side is not None or not self.family.direct
        return self.hamiltonian and latent and not self.joint

    @property
    def relaxes_scores(self) -> bool:
        """Whether scores are over-relaxed: that speeds two levels' loadings, but slows the noise.

        A marginal trajectory leaves no scores to relax from.
        """
        return self.between is not None and (self.guided or not self.hamiltonian)

    @property
    def has_marginal_profile(self) -> bool:
        """Whether the noise over time also moves with the scores integrated out.

        That is cheap where every row is on the grid. A trajectory moves σ so already, and the
        scores of visits and of several outcomes are not this noise's alone to leave out of date.
        """
        on_grid = self.uneven is not None and len(self.evidence.bands) == 1
        return on_grid and self.factors > 0 and not (self.hamiltonian or self.between or self.joint)

    @property
    def attempts(self) -> int:
        """Metropolis proposals for each hyperparameter: more are worth it in a dearer sweep."""
        return 6 if self.guided else 2 if self.hamiltonian else 1

    @property
    def dtype(self) -> Any:
        return self.counted.dtype
