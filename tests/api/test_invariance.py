"""Units, the order of rows and the subjects' labels change nothing."""

import numpy as np
import pandas as pd
import pytest
import quick
from hypothesis import given, settings
from hypothesis import strategies as st

TABLE = quick.table()
examples = settings(max_examples=8, deadline=None, derandomize=True, database=None)
factors = st.floats(-6, 6).map(lambda power: 10**power)


@pytest.fixture(scope="module")
def plain():
    return quick.fit(TABLE)


@examples
@given(per_time=factors, per_value=factors, origin=st.floats(-50, 50), level=st.floats(-50, 50))
def test_units(plain, per_time, per_value, origin, level):
    converted = TABLE.assign(
        time=per_time * (TABLE["time"] + origin), value=per_value * (TABLE["value"] + level)
    )
    fit = quick.fit(converted)
    np.testing.assert_allclose(
        quick.draws(fit, "mu") / per_value - level, quick.draws(plain, "mu"), atol=1e-6
    )
    np.testing.assert_allclose(quick.draws(fit) / per_value, quick.draws(plain), atol=1e-6)
    np.testing.assert_allclose(
        quick.draws(fit, "length_scale") / per_time, quick.draws(plain, "length_scale")
    )
    np.testing.assert_allclose(
        fit.predict(converted)["upper"] / per_value - level,
        plain.predict(TABLE)["upper"],
        atol=1e-6,
    )


@examples
@given(seed=st.integers(0, 10**6))
def test_row_order(plain, seed):
    quick.assert_same_draws(quick.fit(TABLE.sample(frac=1, random_state=seed)), plain)


@examples
@given(
    labels=st.lists(
        st.text("07aZé_$", min_size=1, max_size=4), min_size=24, max_size=24, unique=True
    )
)
def test_subject_labels(plain, labels):
    relabelled = TABLE.assign(id=np.array(labels, object)[TABLE["id"]])
    fit = quick.fit(relabelled)
    np.testing.assert_array_equal(quick.draws(fit), quick.draws(plain))
    pd.testing.assert_series_equal(
        fit.predict(relabelled)["estimate"], plain.predict(TABLE)["estimate"]
    )
