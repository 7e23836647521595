"""Draws of what time-varying covariates add to subjects' curves."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nemo_jax._curves import cells
from nemo_jax._curves.mesh import Mesh
from nemo_jax._curves.rows import rows_of
from nemo_jax._families import covariate_family
from nemo_jax._posterior.conditioning import condition
from nemo_jax._posterior.convert import coefficient_unit, coefficients_name
from nemo_jax._posterior.curves import Curves, link_of, on_grid, pooled
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.rows import known_rows, read
from nemo_jax._posterior.subjects import Subjects


@dataclass(frozen=True)
class Terms:
    """Of a `Predictor`, whose attributes these are."""

    posterior: Posterior
    pick: Any
    draws: int  # how many are picked
    stored: bool
    independent: bool

    def offset(
        self, batch: Subjects, rows: pd.DataFrame, recorded: pd.DataFrame, derivative: int = 0
    ) -> np.ndarray:
        """What the time-varying terms add. A derivative holds concurrent covariates constant."""
        setup, total = self.posterior.setup, np.zeros((self.draws, len(rows)))
        for i, term in enumerate(self.posterior.spec.terms if len(rows) else ()):
            where = rows["subject"].to_numpy(), rows["time"].to_numpy()
            needs = cells.needs(term, setup, *where, bool(derivative))
            own = cells.on_rows(
                term, setup, needs, np.arange(needs.time.size), batch.owner.size, derivative
            )
            coefficients = pooled(self.posterior.draws[coefficients_name(i)])[self.pick]
            effect = own.effect(coefficients / coefficient_unit(setup, term))
            start, stencil = setup.stencils(where[1], derivative)
            on_grid = rows_of(where[0], start, stencil, where[1])
            part = own.contribution(on_grid, self._covariate(i, batch, recorded, *needs), effect)
            total += part * setup.value.spread / setup.time.spread**derivative
        return total

    def _covariate(
        self, i: int, batch: Subjects, recorded: pd.DataFrame, subject: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """(draw, cell) values: as recorded, else as the fit imputed them, else drawn anew."""
        model = self.posterior.covariates[i]
        seen = recorded[["subject", "time", f"z{i}"]].dropna().drop_duplicates(["subject", "time"])
        seen = seen.set_axis(["subject", "time", "value"], axis=1)
        merged = cells.cells(
            (seen["subject"].to_numpy(), seen["time"].to_numpy(), seen["value"].to_numpy()),
            (subject, time),
        )
        values = np.tile(merged.value, (self.draws, 1))
        gaps = np.flatnonzero(np.isnan(merged.value))
        if self.stored and gaps.size:
            imputed = pd.MultiIndex.from_arrays(
                [model["gap_subject"].to_numpy(), model["gap_time"].to_numpy()]
            )
            place = imputed.get_indexer(
                pd.MultiIndex.from_arrays([batch.fitted[merged.subject[gaps]], merged.time[gaps]])
            )
            values[:, gaps[place >= 0]] = pooled(model["imputed"][..., place[place >= 0]])[
                self.pick
            ]
            gaps = gaps[place < 0]
        if gaps.size:
            link = link_of(model, covariate_family("sigma" not in model), self.pick)
            curves = Curves(
                *on_grid(model).take(self.pick), Mesh.of_grid(self.posterior.setup), link
            )
            count = batch.owner.size
            of_subjects = partial(
                curves.of_subjects, centred=np.empty((count, 0)), stored=np.full(count, self.stored)
            )
            if self.stored:
                latent = of_subjects(pooled(model["scores"][:, :, batch.fitted])[self.pick].mT)
            else:
                rows = seen.sort_values("subject", kind="stable").assign(side=0)
                known = known_rows(curves, rows, read(curves.mesh, of_subjects(None), rows))
                levels = np.arange(count)[None], (curves.loadings.shape[-1],)
                found = condition([known], *levels, batch.seeds(i + 1, self.independent))
                latent = of_subjects(np.moveaxis(found.deviations, -1, 0))
            predictor = read(
                curves.mesh,
                latent,
                pd.DataFrame({"subject": merged.subject[gaps], "time": merged.time[gaps]}),
            )
            rng = np.random.default_rng([i, 1, batch.seeds(0, self.independent)[subject[0]][1]])
            values[:, gaps] = curves.link.simulate(rng, predictor, rng.normal(size=predictor.shape))
        return values[:, merged.needed]
