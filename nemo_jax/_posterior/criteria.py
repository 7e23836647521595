"""Estimates of predictive accuracy, from a pointwise log likelihood computed on demand."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from nemo_jax import _arviz
from nemo_jax._errors import DataError
from nemo_jax._posterior.posterior import Posterior
from nemo_jax._posterior.predictor import predictions
from nemo_jax._posterior.subjects import fitted_subjects
from nemo_jax._posterior.tables import apart
from nemo_jax._spec import checks
from nemo_jax._table import id_columns

EFFORT = 3  # times the usual candidates. An error in a log likelihood adds to its variance.
# For each method, the figure that shows an estimate to be unreliable.
_UNRELIABLE = {
    "loo": ("pareto_k", "a Pareto k", "leave-one-out"),
    "waic": ("variance", "a log likelihood with posterior variance", "WAIC"),
}


def _bound(method: str, draws: int) -> float:
    """ArviZ's: after Vehtari, Gelman and Gabry (2017), and for k after Vehtari et al. (2024)."""
    return 0.4 if method == "waic" else min(1 - 1 / np.log10(draws), 0.7)


@dataclass(frozen=True, eq=False)
class Criterion:
    """An estimate of the expected log predictive density of new data. Higher is better.

    Attributes:
        method: "waic" or "loo".
        by: What is left out: an "observation" or a "subject".
        elpd, se: The estimate and its standard error. The paper's WAIC is -2 elpd.
        parameters: The effective number of parameters.
        pointwise: Each unit's labels and `elpd`, and what shows how far to trust it: with "loo"
            its `pareto_k`, and with "waic" the posterior `variance` of its log likelihood.
    """

    method: str
    by: str
    elpd: float
    se: float
    parameters: float
    pointwise: pd.DataFrame = field(repr=False)


def log_likelihood(
    posterior: Posterior, by: str, names: Sequence[str] = ()
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of units (rows or subjects), with their (draw, unit) log likelihoods.

    The rows of the outcomes `names` are counted one outcome after another. A subject is counted by
    one of its curves, and has all its visits and outcomes.
    """
    posterior = posterior.as_modelled
    posterior.require_model("its likelihood")
    by_subject = checks.one_of("by", by, ("observation", "subject")) == "subject"
    if by_subject and not all(outcome.family.is_gaussian for outcome in posterior.outcomes):
        raise ValueError("by='subject' integrates the scores out, which needs family='gaussian'.")
    if by_subject and posterior.setup.endpoint is not None:
        raise ValueError(
            "by='subject' would score the endpoint with the curves, which no fit without it could "
            "be compared with. Use by='observation', or hold subjects out and predict them."
        )
    if by_subject:
        posterior = posterior.for_subjects()
        subjects = fitted_subjects(posterior)
        seen = subjects.known.dropna(subset="value")
        subjects = replace(subjects, rows=seen, sibling=np.full_like(subjects.sibling, -1))
        log_slopes = np.sum([_log_slopes_by_subject(outcome) for outcome in posterior.outcomes], 0)
        for predictor, batch in predictions(posterior, subjects):
            _, first = np.unique(batch.owner[batch.rows["subject"]], return_index=True)
            curves = posterior.records.subject[batch.rows.index[first]]
            found = predictor.conditioned(batch, EFFORT)
            draws = found.log_marginal[batch.rows["subject"].iloc[first]].T
            yield curves, draws + log_slopes[posterior.owners[curves]]
        return
    for number, name in enumerate(names or [outcome.spec.value for outcome in posterior.outcomes]):
        selected = posterior.for_subjects().outcome(name)
        for predictor, batch in predictions(selected, fitted_subjects(selected)):
            *_, draws = predictor.log_likelihood(batch)
            units = number * selected.records.time.size + batch.rows.index.to_numpy()
            yield units, draws + selected.log_slopes[batch.rows.index]


def _log_slopes_by_subject(posterior: Posterior) -> np.ndarray:
    rows, owners = np.flatnonzero(~np.isnan(posterior.values)), posterior.owners
    subject = owners[posterior.records.subject[rows]]
    return np.bincount(subject, posterior.log_slopes[rows], owners.max() + 1)


def criterion(posterior: Posterior, method: str, by: str, names: Sequence[str] = ()) -> Criterion:
    """`names` are the outcomes to cover, if the model has a list of them."""
    parts, (column, figure, title) = [], _UNRELIABLE[method]
    for units, draws in log_likelihood(posterior, by, names):
        within = logsumexp(draws, 0) - np.log(len(draws))
        if method == "loo":
            elpd, doubt = _arviz.leave_one_out(draws)
        else:
            doubt = draws.var(0, ddof=1)
            elpd = within - doubt
        parts.append(pd.DataFrame({"within": within, "elpd": elpd, column: doubt}, units))
    table, spec, records = pd.concat(parts).sort_index(), posterior.spec, posterior.records
    parameters = float((table.pop("within") - table["elpd"]).sum())
    bound = _bound(method, len(draws))
    if unreliable := (table[column] > bound).sum():
        warnings.warn(
            f"{unreliable} of {len(table)} {by}s have {figure} above {bound:.2g}, so their "
            f"{title} estimates may be optimistic.",
            stacklevel=3,
        )
    if by == "observation":
        outcome, rows = np.divmod(table.index, records.time.size)
        labels = list(id_columns(records, spec._schema, records.subject[rows]).items())
        labels.append((spec.time, records.coding.decode_time(records.time[rows])))
    else:
        ids = id_columns(records, spec._schema, table.index)
        labels = [
            (name, values) for name, values in ids.items() if name in spec._schema.subject_ids
        ]
    if by == "observation" and names:
        table.insert(0, "outcome", np.array(names, object)[outcome])
    first = int("outcome" in table)
    for place, (name, values) in enumerate(labels, first):
        table.insert(place, apart(name, list(table)), values)
    return Criterion(
        method,
        by,
        float(table["elpd"].sum()),
        _sum_error(table["elpd"].to_numpy()),
        parameters,
        table.reset_index(drop=True),
    )


def _sum_error(pointwise: np.ndarray) -> float:
    return float(np.sqrt(pointwise.size * pointwise.var()))


def compare(posteriors: Mapping[str, Posterior], method: str, by: str) -> pd.DataFrame:
    if len(posteriors) < 2:
        raise ValueError("compare needs at least two fits.")
    # Visits match the subjects of a model that pools them, or else of one that keeps them apart.
    pools = len({posterior.owners.max() for posterior in posteriors.values()}) == 1
    observed = {
        name: _observed(posterior, pools or by == "subject")
        for name, posterior in posteriors.items()
    }
    first = next(iter(posteriors))
    for name, (rows, _) in observed.items():
        if not np.array_equal(rows, observed[first][0]):
            tied = {tuple(x.setup.tied for x in posteriors[y].outcomes) for y in (name, first)}
            hint = " One leaves out a time at which all values are equal. Remove its rows for both."
            raise DataError(
                f"{name!r} and {first!r} were fitted to different observations, so they cannot be "
                f"compared.{hint if len(tied) > 1 else ''}"
            )
    kinds = {
        tuple(outcome.family.is_gaussian for outcome in x.outcomes) for x in posteriors.values()
    }
    if len(kinds) > 1:
        raise DataError(
            "A Gaussian fit has a density and the others probabilities, so they cannot be compared."
        )
    results = {name: criterion(posterior, method, by) for name, posterior in posteriors.items()}
    pointwise = {
        name: result.pointwise["elpd"].to_numpy()[
            observed[name][1] if by == "observation" else slice(None)
        ]
        for name, result in results.items()
    }
    best = max(results, key=lambda name: results[name].elpd)
    table = {
        name: {
            "elpd": result.elpd,
            "se": result.se,
            "parameters": result.parameters,
            "difference": result.elpd - results[best].elpd,
            "difference_se": _sum_error(pointwise[name] - pointwise[best]),
        }
        for name, result in results.items()
    }
    return pd.DataFrame.from_dict(table, orient="index").sort_values("elpd", ascending=False)


def _observed(posterior: Posterior, by_owner: bool) -> tuple[np.ndarray, np.ndarray]:
    """The observations in an order that does not depend on the input's, and that order."""
    records, outcomes = posterior.records, posterior.outcomes
    labels = records.time, posterior.owners[records.subject] if by_owner else records.subject
    rows = np.hstack(
        [
            [outcome.records.value, *labels, 0 * records.time + i]
            for i, outcome in enumerate(outcomes)
        ]
    )
    rows = rows[:, ~np.isnan(np.concatenate([outcome.values for outcome in outcomes]))]
    order = np.lexsort(rows)
    return rows[:, order], order
