"""`Model`, where users begin, and `load`."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nemo_jax._errors import ConvergenceWarning
from nemo_jax._fit import Fit, announce, engine
from nemo_jax._output.approximation import rough_parts
from nemo_jax._saving import fits as saved_fits
from nemo_jax._spec import Settings, Spec, checks

if TYPE_CHECKING:
    from nemo_jax.gibbs import Problem


@dataclass(frozen=True, kw_only=True)
class Model(Spec):
    """A functional factor model: each curve is a mean, plus loadings weighted by its scores.

    Attributes:
        subject, time, value: The columns of a long table. `subject` may be a list of columns, and
            `value` a list of outcomes.
        visit: The column that tells a subject's curves apart, if it has several; or a list of
            columns that do so together.
        cluster: The column of clinics, litters or schools that subjects belong to. Each has a curve
            of its own, about which its subjects' vary.
        origin: What time counts from: the first time of each "subject" or "visit", "midnight" on
            the local clock, or a column such as the date of randomisation. None leaves it as it is.
        family: "gaussian", "probit", "logit", "ordinal" or "count". With several outcomes or an
            endpoint, also a dict by column, in which those left out are Gaussian.
        extra_zeros: Whether counts have zeros beyond the negative binomial's. "auto" adds them
            where the data clearly show them.
        factors: A number (0 is a mean alone), or "auto" to over-fit, select and refit.
            With `cluster` or `visit`, also one for each level, the outermost first.
        covariates: Columns that are fixed for a subject (or for a visit), or
            interactions such as "sex:arm".
        smooth: The numeric covariates whose effects may bend: a list, False for none, or "auto"
            for those in which the data show a bend.
        terms: `Historical` and `Concurrent` terms, in columns that vary with time.
        grid: The size or the times of the working grid. None chooses.
        prior: A `Prior`.
        noise: Of Gaussian values: "auto" for what the data call for, "constant", or a `Noise`.
        censored: A column with -1 where the truth is below the value, 1 where it is above, and 0
            where the value is exact. Cells such as "<5" say the same without one. With several
            outcomes, also a dict by outcome.
        effects: "free" lets a covariate's effect have any shape. With "factors" it is a
            combination of the loadings, as in the paper.
        transform: Of Gaussian values: "log", "sqrt", "auto" for whichever predicts best, or None.
            With several outcomes, also a dict by outcome. It acts as a link does: loadings, effects
            and noise are on its scale, while predictions, limits and `loo` are in the data's units.
            Left out, one is taken where the data clearly need it, and then means and effects stay
            in the data's units too.
        bounds: The lowest and the highest value that is possible, such as (0, 30) or (0, None).
            "auto" finds them where values pile up, and None means that there are none. With
            several outcomes, also a dict by outcome.
        endpoint: A column that is measured once for a subject, or an `Event`. It is regressed on
            the scores and the covariates, in one model with the curves. A column is Gaussian,
            unless `family` is a dict that names it.
    """

    def fit(
        self,
        data: Any,
        *,
        chains: int = 4,
        draws: int | None = None,
        tune: int | None = None,
        thin: int = 1,
        seed: int | None = None,
        sampler: str = "blocked",
        progress: bool = True,
        chain_method: str = "auto",
        precision: str | None = None,
        max_sweeps: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        shards: int = 1,
    ) -> Fit:
        """Sample the posterior. Ctrl-C returns the draws made so far.

        If the factors or the noise are "auto", the approximate fit chooses them, from the data
        alone. The chains start scattered around it.

        Args:
            data: A table, a path, a list of paths or a folder; see `read`.
            chains: Independent chains, from dispersed starts.
            draws: Draws kept a chain. None takes a few hundred, then goes on until the verdict
                passes, dropping every second draw whenever there are more than 2,000.
            tune: Warm-up sweeps a chain. None suits them to the data and the model.
            thin: Sweeps between kept draws.
            seed: On a CPU, the same seed gives the same draws. An unseeded run records its own.
            sampler: "blocked" is exact. "approximate" gives independent draws from an approximate
                posterior, 250 a chain by default, and compiles nothing; it has no use for `tune`,
                `thin`, `chain_method`, `precision`, `max_sweeps` or `checkpoint`. "paper" is the
                paper's algorithm, as a baseline.
            progress: Whether to show a progress bar; or, if the output is a log or a pipe, to
                write a line now and then to the logger "nemo_jax".
            chain_method: "parallel", "vectorized", "sequential", or "auto" to suit the device.
            precision: "float64" or "float32". None is float64, except on a TPU.
            max_sweeps: The most sweeps a chain after warm-up, when `draws` is None. By default
                20,000, and fewer where sweeps are costly.
            checkpoint: A folder for the run's progress. Repeating the call resumes from it.
            shards: The number of devices to spread the subjects over.

        Raises:
            DataError: The data cannot be used, or the run would not fit in memory.
            SamplingError: A chain met a value that is not finite.
        """
        settings = Settings(
            chains=chains,
            draws=draws,
            tune=tune,
            thin=thin,
            seed=seed,
            sampler=sampler,
            chain_method=chain_method,
            precision=precision,
            max_sweeps=max_sweeps,
            shards=shards,
        )
        seeded = seed is not None
        result = engine(settings).fit_one(
            self, data, settings, progress=progress, checkpoint=checkpoint, seeded=seeded
        )
        return announce(Fit(result))

    def fit_many(
        self,
        tables: Iterable[Any],
        *,
        chains: int = 4,
        draws: int | None = None,
        tune: int | None = None,
        thin: int = 1,
        seed: int | None = None,
        sampler: str = "blocked",
        progress: bool = True,
        chain_method: str = "vectorized",
        precision: str | None = None,
        max_sweeps: int | None = None,
        batch: int | None = None,
    ) -> list[Fit | Exception]:
        """Fit many data sets. Those of like size share a program, vmapped over them and the chains.

        The other arguments are those of `fit`. Each table gets its own factors and its own verdict.

        Args:
            tables: The data sets.
            batch: How many go through the program at once. None chooses by device and memory. On a
                CPU, where vmapping is slower, it gives each chain of each table a call of its own.

        Returns:
            For each table in order, its `Fit`, or the `DataError` or `SamplingError` that stopped
            it. After Ctrl-C, tables that were not finished have an `InterruptedError`.
        """
        settings = Settings(
            chains=chains,
            draws=draws,
            tune=tune,
            thin=thin,
            seed=seed,
            sampler=sampler,
            chain_method=chain_method,
            precision=precision,
            max_sweeps=max_sweeps,
        )
        if isinstance(tables, str | os.PathLike) or hasattr(tables, "columns"):
            raise ValueError("fit_many takes a list of tables. For one table, use fit.")
        width = None if batch is None else checks.whole("batch", batch, 1)
        tables, unfinished = list(tables), InterruptedError("Ctrl-C came before this fit ended.")
        done = engine(settings).fit_batch(self, tables, settings, width, progress)
        results = [done.get(number, unfinished) for number in range(len(tables))]
        fits = [each if isinstance(each, Exception) else Fit(each) for each in results]
        if failed := [i for i, each in enumerate(fits) if isinstance(each, Exception)]:
            warnings.warn(
                f"{len(failed)} of {len(fits)} tables gave no fit. The first is at index "
                f"{failed[0]}: {fits[failed[0]]}",
                stacklevel=2,
            )
        if doubtful := [
            i for i, each in enumerate(fits) if isinstance(each, Fit) and not each.converged
        ]:
            message = (
                f"{len(doubtful)} of {len(fits)} fits did not converge, the first at index "
                f"{doubtful[0]}. Print one to see what to try."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        if rough := [
            i for i, x in enumerate(fits) if isinstance(x, Fit) and rough_parts(x._result)
        ]:
            warnings.warn(
                f"The approximation is rough for {len(rough)} of {len(fits)} tables, the first at "
                f"index {rough[0]}. Print its fit to see why.",
                stacklevel=2,
            )
        return fits

    def problem(self, data: Any, *, sampler: str = "blocked") -> "Problem":
        """The data and prior as arrays, for `nemo_jax.gibbs`.

        Nothing is chosen: "auto" noise is constant, the "auto" clock linear, and no transform,
        bounds or bends are found. The arrays are float64 under `jax.enable_x64(True)`, and float32
        otherwise.
        """
        if "auto" in self._wanted:
            raise ValueError(
                "A single sweep cannot choose the factors. Give Model(factors=...) a number."
            )
        checks.one_of("sampler", sampler, ("blocked", "paper"))
        return engine(Settings(sampler=sampler)).problem(self, data, sampler)


def load(path: str | os.PathLike[str]) -> Fit:
    """The `Fit` that `Fit.save` wrote."""
    return Fit(saved_fits.load(path, Model))
