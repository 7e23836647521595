"""Every family's whole sampling program lowers for GPUs and TPUs. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest
import small

from nemo_jax import Concurrent, Historical, gibbs
from nemo_jax._chains.compiling.compile import signature, trace

# What factorisations and the random generator become on these devices.
DEVICE_CALLS = re.compile(r"cu(solver|blas|)_\w+|Eigh|Qr|LuDecomposition|\w+HouseholderReflectors")
OTHER_FAMILIES = ("logit", "ordinal", "count", "inflated")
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
        calls = [start, trace(signature(problem), 1, 4, 10, None)]
        exported = [
            jax.export.export(function, platforms=[platform])(*arguments)
            for function, arguments in calls
        ]
    return "".join(each.mlir_module() for each in exported)


def faults(text, dtype):
    calls = set(re.findall(r"custom_call @(\w+)", text))
    found = {name for name in calls if not DEVICE_CALLS.fullmatch(name)}
    found |= set(re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", text))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    found |= {"inexact product" for each in products if "HIGHEST" not in each}
    return found | ({"float64"} if dtype is np.float32 and "f64" in text else set())


@pytest.mark.parametrize("platform", [pytest.param("cuda", marks=pytest.mark.slow), "tpu"])
@pytest.mark.parametrize(
    "family",
    ["gaussian", "probit", *(pytest.param(x, marks=pytest.mark.slow) for x in OTHER_FAMILIES)],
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
    assert any(
        name.startswith("lapack")
        for name in faults(lowered("gaussian", np.float32, "cpu"), np.float32)
    )
