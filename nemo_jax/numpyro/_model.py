"""The whole factor model as a NumPyro model."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float

from nemo_jax import _approximating, _paper
from nemo_jax._approximate.iterate import no_tick
from nemo_jax._curves.processes import effect_process, processes
from nemo_jax._curves.read import read
from nemo_jax._posterior.convert import effect_labels
from nemo_jax._spec import Spec
from nemo_jax.numpyro import _endpoint, _functions, _hazard, _values
from nemo_jax.process._arguments import has_x64

if TYPE_CHECKING:
    from nemo_jax._model import Model


class FactorModel:
    """The model that `Model.fit` would sample, as a function for NumPyro's NUTS or SVI.

    Calling it runs the model and returns its results by name, so a model of your own can call it
    and go on from there. They are also recorded as deterministic sites. They have the names, axes
    and units of `Fit.idata.posterior`: `mu`, `loadings`, `scores`, and where the model has them
    `effects`, `sigma` and the endpoint's. Factors are not aligned between draws. `scores` hold the
    part Θx of the covariates as it is sampled, where a fit's hold the projection of the effect.

    Whatever is "auto" is chosen by the approximate fit, as it is for `Model.fit`. The loadings'
    length scales are held at that fit's values, and with several outcomes so are their amplitudes.

    A serial process adds `serial_scale`, and `serial_paths` with axes (subject, time). Its length
    scale is held too. `loadings` and `scores` are then the model's own, not a fit's components.

    Args:
        model: Of Gaussian or probit outcomes, without terms. An endpoint may be of those
            families, or an `Event`.
        data: As for `Model.fit`.

    Attributes:
        time: The grid, in the data's units.
        subjects: The label of each row of `scores`. With visits, each visit has a row.
        covariates: The label of each column of `effects`.
        factors: Their number. With clusters or visits, the outermost level's come first.
    """

    def __init__(self, model: "Model", data: Any):
        _check(model)
        self._spec, records = model, read(model, data)
        self._setups, block, approximation = _approximating.settle(model, records, no_tick)
        self._problem: Any = block.problem
        self._positions, estimate = np.argsort(block.curves), approximation.estimate
        self._counts, self._smoothness = estimate.counts, estimate.smoothness
        self._parts, self._processes = estimate.noise, estimate.processes
        self._hazard = approximation.hazard and approximation.hazard.hazard
        coding, setup = records[0].coding, self._setups[0]
        self.time, self.subjects = coding.decode_time(setup.grid), records[0].subjects
        self.covariates, self.factors = effect_labels(coding, setup), estimate.factors

    def __call__(self) -> dict[str, Array]:
        if not has_x64():
            raise ValueError(
                "FactorModel needs double precision, since its kernels are nearly singular. Call "
                "numpyro.enable_x64() first."
            )
        slopes = _functions.normals("slope_normals", self.factors, len(self.covariates))
        deviations = self._deviations()
        scores = deviations + self._problem.covariates.T @ slopes.T
        loadings = self._loadings()
        outcomes = {
            spec.value: self._outcome(number, loadings[number], scores, slopes)
            for number, spec in enumerate(self._spec._outcomes)
        }
        curves = jnp.stack([outcome.pop("curves") for outcome in outcomes.values()])
        sites = outcomes[self._spec._outcomes[0].value]
        if self._spec._lists_outcomes:
            # A last axis runs over the outcomes, with NaN where one lacks a site.
            like = {name: x for outcome in outcomes.values() for name, x in outcome.items()}
            sites = {
                name: jnp.stack(
                    [
                        outcomes[x].get(name, jnp.full_like(value, jnp.nan))
                        for x in self._spec.value
                    ],
                    -1,
                )
                for name, value in like.items()
            }
        if self._hazard is not None:
            own = slice(self.factors - self._counts[-1], None)
            of_subjects = curves, loadings[..., own], deviations[:, own]
            sites |= _hazard.hazard(
                self._setups, self._hazard, self._problem.covariates, *of_subjects
            )
        elif self._setups[0].endpoint is not None:
            factors = sum(self._counts[: self._problem.subject_level + 1])
            given = self._problem, scores, slopes, factors
            sites |= _endpoint.endpoint(self._spec.prior, self._setups[0], *given)
        if self._problem.needs_centring:
            sites["mu"] += jnp.einsum("gk...,k->g...", sites["loadings"], deviations.mean(0))
            scores -= deviations.mean(0)
        sites["scores"] = scores[self._positions]
        return {name: numpyro.deterministic(name, value) for name, value in sites.items()}

    def _deviations(self) -> Float[Array, "curve factor"]:
        """The scores, less what covariates explain. The outermost level's may sum to zero."""
        setup, nu = self._setups[0], float(self._problem.levels[0].nu_scores)
        site = f"{setup.level_names[0]}_normals"
        scores = _functions.centred_scores(site, setup.units[0], self._counts[0], nu)
        for name, level, count in zip(
            setup.level_names[1:], self._problem.levels[1:], self._counts[1:], strict=True
        ):
            own = _functions.normals(f"{name}_normals", level.units, count)
            scores = jnp.hstack([scores[level.outer], own])
        return scores

    def _loadings(self) -> Float[Array, "outcome grid factor"]:
        prior = self._spec.prior
        outcomes = [
            (setup, processes(prior, setup, spec._family, setup.value)[1])
            for spec, setup in zip(self._spec._outcomes, self._setups, strict=True)
        ]
        names = self._setups[0].level_names
        levels = [
            _functions.loadings(
                name,
                count,
                outcomes,
                [smoothness[1 + level] for smoothness in self._smoothness[: len(outcomes)]],
                prior.nu_loadings,
                prior.shared,
            )
            for level, (name, count) in enumerate(zip(names, self._counts, strict=True))
        ]
        return jnp.concatenate(levels, -1)

    def _outcome(
        self, number: int, loadings: Array, scores: Array, slopes: Array
    ) -> dict[str, Array]:
        """Sample what one outcome has to itself, and observe its values.

        The results are its sites, and its standardised `curves`.
        """
        spec, setup = self._spec._outcomes[number], self._setups[number]
        outcome, covariates = self._problem.outcomes[number], self._problem.covariates
        suffix = f"[{spec.value}]" if self._spec._lists_outcomes else ""
        process = processes(spec.prior, setup, spec._family, setup.value)[0]
        mean = _functions.mean(suffix, process, partial(process.on_grid, setup))
        free = jnp.zeros((mean.size, len(self.covariates)))
        if setup.free_effects:
            process = effect_process(spec.prior, setup, spec._family)
            white = _functions.normals(f"effect_normals{suffix}", *free.shape)
            lower = _functions.root(partial(process.on_grid, setup), process.log_lengths)
            free = process.amplitude * lower @ white
        curves, rows = mean[:, None] + loadings @ scores.T + free @ covariates, outcome.rows
        serial, sigma_prior = {}, outcome.prior.sigma
        if (fitted := self._processes[number]) is not None:
            parameters, scale, paths = _functions.serial_paths(suffix, fitted, len(curves.T))
            on_device = jax.tree.map(jnp.asarray, fitted.prior)
            sigma_prior = sigma_prior._replace(wall=on_device.wall(parameters))
            curves, serial = curves + paths, {"scale": scale, "paths": paths.T[self._positions]}
        points = rows.start + np.arange(len(rows.stencil))[:, None]
        predictor = (rows.stencil * curves[points, rows.curve]).sum(0)

        centre, spread = setup.value
        tied = np.array(setup.tied, int)
        sites = {
            "curves": curves,
            "mu": (centre + spread * mean).at[tied].set(np.array(setup.tied_values)),
            "loadings": spread * loadings,
            **{f"serial_{name}": spread * value for name, value in serial.items()},
        }
        if self.covariates:
            sites["effects"] = spread * (loadings @ slopes + free) @ setup.to_design.T
        if spec._family.is_gaussian:
            sites["sigma"] = spread * _values.gaussian(
                suffix, outcome, self._parts[number], sigma_prior, predictor
            )
        else:
            _values.binary(suffix, outcome, predictor)
        return sites


def _check(model: Spec) -> None:
    if not isinstance(model, Spec):
        raise TypeError(f"model must be a nemo_jax.Model; got {type(model).__name__}.")
    families = {outcome.value: outcome.family for outcome in model._outcomes}
    if model._endpoint is not None and model._endpoint.time is None:
        families[model._endpoint.name] = model._endpoint.family.name
    for name, family in families.items():
        if family not in ("gaussian", "probit"):
            raise ValueError(
                f"FactorModel has the families 'gaussian' and 'probit', and {name!r} is "
                f"{family!r}. Use Model.fit."
            )
    if model.terms:
        raise ValueError("FactorModel has no time-varying terms. Use Model.fit.")
    if _paper.needs_pilot(model):
        raise ValueError("The paper's rule for the factors needs chains. Give factors= a number.")
