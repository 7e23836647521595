"""The sampler as pure JAX functions, to put under your own `jit`, `scan` and `vmap`.

    with jax.enable_x64(True):
        problem = nemo.Model(factors=3).problem(table)
        state = gibbs.init(key, problem)
        state = gibbs.step(other_key, state, problem, tune=True)

`State.mean`, `.loadings`, `.sigma` and `.scores(problem)` are in standardised units. The other
fields of `State` and `Problem` are private.
"""

from nemo_jax.gibbs._sweeps.start import init
from nemo_jax.gibbs._sweeps.step import step
from nemo_jax.gibbs._target.problem import Problem
from nemo_jax.gibbs._target.state import State

__all__ = ["Problem", "State", "init", "step"]
