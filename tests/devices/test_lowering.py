"""Every family's whole sampling program lowers for GPUs and TPUs. Nothing here runs on one."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import small
from jax.extend.core import subjaxprs

from nemo_jax import Concurrent, Historical, gibbs
from nemo_jax._chains.compiling.compile import signature, trace

# What factorisations and the random generator become on these devices.
DEVICE_CALLS = re.compile(r"cu(solver|blas|)_\w+|Eigh|Qr|LuDecomposition|\w+HouseholderReflectors")
OTHER_FAMILIES = ("logit", "ordinal", "count", "inflated")
CHAINS = 4
TERMS = [Historical("flag", factors=1), Concurrent("dose")]


def lowered(family, dtype, platform, terms=(), **model):
    problem = small.problem(
        2,
        family=family,
        irregular=True,
        covariates=["x"],
        terms=terms,
        **model,
        trajectory=True,
    )
    problem = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, problem)
    with jax.enable_x64(dtype is np.float64):
        start = jax.jit(gibbs.init), (jax.random.key(0), problem)
        calls = [start, trace(signature(problem), 1, CHAINS, 10, None)]
        exported = [
            jax.export.export(function, platforms=[platform])(*arguments)
            for function, arguments in calls
        ]
    return "".join(each.mlir_module() for each in exported)


def scatters_of_windows(text):
    """Those with many windows. XLA makes an update of a slice out of a scatter with only one."""
    for scatter in re.findall(r'"stablehlo\.scatter".*?\}\) : \(.*?\) ->', text, re.DOTALL):
        if axes := re.search(r"update_window_dims = \[(.+?)\]", scatter):
            updates = np.array(scatter.rpartition("tensor<")[2].split("x")[:-1], int)
            window = updates[np.array(axes[1].split(","), int)].prod()
            if window > 1 and updates.prod() // window > CHAINS:
                yield updates


def faults(text, dtype):
    calls = set(re.findall(r"custom_call @(\w+)", text))
    found = {name for name in calls if not DEVICE_CALLS.fullmatch(name)}
    found |= set(re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", text))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    found |= {"inexact product" for each in products if "HIGHEST" not in each}
    found |= {f"scatter of windows {shape}" for shape in scatters_of_windows(text)}
    return found | ({"float64"} if dtype is np.float32 and "f64" in text else set())


@pytest.mark.parametrize("platform", [pytest.param("cuda", marks=pytest.mark.slow), "tpu"])
@pytest.mark.parametrize(
    "family",
    ["probit", *(pytest.param(x, marks=pytest.mark.slow) for x in ("gaussian", *OTHER_FAMILIES))],
)
def test_float32(family, platform):
    text = lowered(family, np.float32, platform, TERMS if family == "gaussian" else ())
    assert "stablehlo.while" in text
    assert not faults(text, np.float32)


@pytest.mark.slow
def test_outcomes_of_several_families():
    text = lowered({"b": "ordinal", "c": "count"}, np.float32, "tpu", value=["a", "b", "c"])
    assert not faults(text, np.float32)


def test_float64_on_a_gpu():
    text = lowered("gaussian", np.float64, "cuda")
    assert not faults(text, np.float64)
    assert faults(text, np.float32) == {"float64"}


def test_cpu_only_calls_would_be_noticed():
    found = faults(lowered("gaussian", np.float32, "cpu", noise=small.UNEVEN), np.float32)
    assert {"lapack", "scatter"} <= {re.match("[a-z]+", name)[0] for name in found}


@pytest.mark.slow
def test_visits_with_uneven_noise():
    text = lowered(
        "gaussian", np.float32, "cuda", visit="visit", noise=small.UNEVEN, preconditioned=True
    )
    assert not faults(text, np.float32)


def open_ended_loops(jaxpr):
    """Where each loop is written whose number of turns is not known before it runs."""
    for each in jaxpr.eqns:
        if each.primitive.name == "while":
            frames = each.source_info.traceback.frames
            yield next(Path(x.file_name).name for x in frames if "/nemo_jax/" in x.file_name)
    for inner in subjaxprs(jaxpr):
        yield from open_ended_loops(inner)


@pytest.mark.parametrize(
    "options",
    [{"visit": "visit", "noise": small.UNEVEN}, {"preconditioned": True}, {"family": "probit"}],
)
def test_no_loop_over_factors_has_a_traced_bound(options, float64):
    """A GPU waits for the host at every turn of one. Leapfrog, rejection and Newton remain."""
    problem = small.problem(3, trajectory=True, **options)
    traced = jax.make_jaxpr(gibbs.step)(jax.random.key(0), small.empty_state(problem), problem)
    assert set(open_ended_loops(traced.jaxpr)) - {"_gamma.py", "surface.py"} == {"hamiltonian.py"}
