"""What crosses between the host and the device, and what a batched program skips."""

import subprocess
import sys
from unittest.mock import create_autospec

import jax
import numpy as np
import pytest
import quick
import small
from jax.extend.core import subjaxprs

import nemo_jax as nemo
from nemo_jax._chains.compiling import compile
from nemo_jax._chains.running import engine
from nemo_jax.gibbs import State

pytestmark = pytest.mark.filterwarnings("ignore::nemo_jax.ConvergenceWarning")
MODEL, TABLE = nemo.Model(factors=2, noise="constant"), quick.table()


def test_more_calls_move_no_more_states(monkeypatch):
    spies, totals = [], []
    for owner, name in ((engine.Engine, "advance"), (engine.Engine, "_upload"), (engine, "fetch")):
        spies.append(create_autospec(getattr(owner, name), side_effect=getattr(owner, name)))
        monkeypatch.setattr(owner, name, spies[-1])
    for draws in (100, 400):
        quick.fit(TABLE, MODEL, draws=draws)
        whole = sum(isinstance(call.args[0], State) for call in spies[2].call_args_list)
        totals.append(np.array([spies[0].call_count, spies[1].call_count, whole]))
    short, long = totals[0], totals[1] - totals[0]
    assert (long - short).tolist() == [3, 0, 0]


def test_a_cpu_fits_many_tables_as_it_fits_one():
    alone = quick.fit(TABLE, MODEL, chain_method="sequential")
    before = compile.compiled.cache_info().misses
    first, _ = MODEL.fit_many([TABLE, quick.table(1)], **quick.RUN)
    assert compile.compiled.cache_info().misses == before
    np.testing.assert_array_equal(first._posterior.draws["mu"], alone._posterior.draws["mu"])


def test_work_for_warm_up_stays_behind_a_branch_under_vmap(float64):
    """`vmap` turns a branch on anything of a chain's own into both of its sides."""

    def branches(jaxpr):
        own = sum(each.primitive.name == "cond" for each in jaxpr.eqns)
        return own + sum(map(branches, subjaxprs(jaxpr)))

    shapes, counts = compile.signature(small.problem(2, family="ordinal")), []
    for width, chains in ((1, 1), (2, 2)):
        function, arguments = compile.trace(shapes, width, chains, 3, None)
        counts.append(branches(jax.make_jaxpr(function)(*arguments).jaxpr))
    assert counts[0] == counts[1] > 0


def test_a_fit_imports_only_what_it_needs():
    quick.fit(TABLE, MODEL)
    program = f"""
import sys, warnings, nemo_jax as nemo, pandas as pd
warnings.simplefilter("ignore")
nemo.Model(factors=2, noise="constant").fit(pd.read_csv(sys.stdin), **{quick.RUN})
print(*sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], input=TABLE.to_csv(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    heavy = {"arviz", "matplotlib", "optax", "scipy.interpolate", "scipy.optimize", "scipy.stats"}
    assert not heavy & set(done.stdout.split())
