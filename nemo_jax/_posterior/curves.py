"""The draws of a model's functions, at the points of a mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from nemo_jax._core.predictor import Functions
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.processes import GaussianProcess, effect_process, processes
from nemo_jax._curves.setup import Setup
from nemo_jax._families import Family, Link
from nemo_jax._families.gaussian import TransformedLink
from nemo_jax._families.ordinal import grades_of
from nemo_jax._posterior.gaps import fill
from nemo_jax._posterior.serial import SerialDraws
from nemo_jax._spec import Spec

# Between visits, in the length scale of an effect that is filled in. With so many, bands for the
# slopes of effects that peak or level off within one step cover 89 to 97%.
LEAST_STEPS = 2


@dataclass(frozen=True)
class FunctionDraws:
    """Chains are joined."""

    mean: Float[np.ndarray, "draw point"]  # of the fitted subjects
    population: Float[np.ndarray, "draw point"]
    loadings: Float[np.ndarray, "draw point factor"]
    effects: Float[np.ndarray, "draw point column"]  # of a unit of each of the `centred` columns

    def about(self, sample: bool = False) -> Functions:
        """The population's mean, or that of the fitted subjects."""
        return Functions(self.mean if sample else self.population, self.loadings, self.effects)

    def of_subjects(
        self,
        deviations: Float[np.ndarray, "draw factor curve"] | None,
        centred: Float[np.ndarray, "curve column"],
        stored: Bool[np.ndarray, " curve"],
    ) -> Float[np.ndarray, "draw point curve"]:
        """Stored scores are about the fitted subjects' mean, and all others about the population's.

        No deviations stand for zeros.
        """
        effects = np.dstack([self.mean - self.population, self.effects])
        functions, covariates = (
            self.about()._replace(effects=effects),
            np.vstack([stored, centred.T]),
        )
        if deviations is None:
            return functions.expected(covariates)
        return functions.curves(deviations, covariates)

    def read(self, reader: Float[np.ndarray, "time point"]) -> "FunctionDraws":
        return FunctionDraws(self.mean @ reader.T, *self.about().read(reader))

    def take(self, draws: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.mean[draws], self.population[draws], self.loadings[draws], self.effects[draws]


@dataclass(frozen=True)
class Curves(FunctionDraws):
    """With what is needed to read them."""

    mesh: Mesh
    link: Link
    serial: SerialDraws | None = None

    def at(self, time: np.ndarray, derivative: int = 0) -> FunctionDraws:
        """At the user's times."""
        return self.read(self.mesh.reader(time, derivative))

    def variance(self, reader: Float[np.ndarray, "time point"]) -> Float[np.ndarray, "draw time"]:
        """Between curves, net of covariates."""
        of_factors = ((reader @ self.loadings) ** 2).sum(-1)
        return of_factors + (self.serial.variance(reader) if self.serial else 0)


def pooled(array: xr.DataArray) -> np.ndarray:
    """Chains and draws as one axis."""
    return array.to_numpy().reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def on_grid(draws: xr.Dataset) -> FunctionDraws:
    mean, population, loadings = (pooled(draws[x]) for x in ("mu", "population_mean", "loadings"))
    effects = pooled(draws["effects"]) if "effects" in draws else loadings[..., :0]
    return FunctionDraws(mean, population, loadings, effects)


def link_of(
    draws: xr.Dataset, family: Family, pick: Any, setup: Setup | None = None, levels: tuple = ()
) -> Link:
    """At the draws that are picked. `levels` are the labels of an ordinal value."""
    link = family.link
    parameters = [pooled(draws[name])[pick] for name in link.parameters]
    options = {name: pooled(draws[name])[pick] for name in link.optional if name in draws}
    if setup and (setup.transform or setup.bounds.exist):
        return TransformedLink(setup.transformation, setup.bounds, *parameters, **options)
    if family.accepts.ordered:
        parameters.append(grades_of(levels))
    return link(*parameters, **options)


def filled(spec: Spec, mesh: Mesh, draws: xr.Dataset, levels: list[slice]) -> FunctionDraws:
    """At all of a mesh's points. `levels` are the factors that share their hyperparameters."""
    # A file may hold a model without a trend, whose forecasts should follow one all the same.
    setup = replace(mesh.setup, trend=not spec.prior.paper_model)
    grid, points, (centre, spread) = on_grid(draws), (mesh.readings, mesh.on_grid), setup.value
    of_mean, of_loadings = processes(spec.prior, setup, spec._family, setup.value)

    def alone(process: GaussianProcess, function: np.ndarray, unit: float) -> np.ndarray:
        return unit * fill(process, *points, function[..., None] / unit)[..., 0]

    mean = centre + alone(of_mean, grid.mean - centre, spread)
    loadings = spread * np.concatenate(
        [fill(of_loadings, *points, grid.loadings[..., level] / spread) for level in levels], -1
    )
    # The population's mean differs from these subjects' by a small sum of loadings.
    small = spread / np.sqrt(setup.units[0])
    population = mean + alone(of_loadings, grid.population - grid.mean, small)
    if spec.covariates and not setup.free_effects:
        return FunctionDraws(mean, population, loadings, loadings @ pooled(draws["slopes"]))
    effects = filled_effects(spec, setup, *points, grid.effects)
    return FunctionDraws(mean, population, loadings, effects)


def filled_effects(
    spec: Spec, setup: Setup, readings: np.ndarray, given: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    """Of each column, at all of these points on the clock, from its values at the `given`."""
    whole = np.empty((len(effects), readings.size, effects.shape[-1]))
    process = learning_effect_process(spec, setup, readings[given])
    for column, unit in enumerate(setup.value.spread / setup.spreads):
        whole[..., [column]] = unit * fill(process, readings, given, effects[..., [column]] / unit)
    return whole


def learning_effect_process(spec: Spec, setup: Setup, seen: np.ndarray) -> GaussianProcess:
    """An effect's prior is vague on purpose, and in a gap it would swamp every subject's curve.

    So there an effect is taken to be as large and as smooth as it is at the `seen` points on the
    clock. But a draw's sampling error is no sign of wiggles between those.
    """
    of_loadings = processes(spec.prior, setup, spec._family, setup.value)[1]
    process = replace(
        effect_process(spec.prior, setup, spec._family),
        log_lengths=of_loadings.log_lengths,
        log_mass=of_loadings.log_mass,
        learn_amplitude=True,
    )
    if not setup.smooth_effects:
        return process
    shortest = min(LEAST_STEPS * np.median(np.diff(seen)), 1) if seen.size > 1 else 1
    is_too_short = of_loadings.learn_length & (process.log_lengths < np.log(shortest))
    log_mass = np.where(is_too_short, -np.inf, process.log_mass)
    return replace(process, kernel="matern52", log_mass=log_mass)
