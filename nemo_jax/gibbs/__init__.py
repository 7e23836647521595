"""The sampler as pure JAX functions, to put under your own `jit`, `scan` and `vmap`.

    with jax.enable_x64(True):
        problem = nemo.Model(factors=3).problem(table)
        state = gibbs.init(key, problem)
        state = gibbs.step(other_key, state, problem, tune=True)

`State.mean`, `.loadings`, `.sigma` and `.scores(problem)` are in standardised units, and
`print(problem.schedule)` lists the kernels of a sweep. The other fields of `State` and `Problem`
are private.
"""

from nemo_jax.gibbs._model.problem import Problem
from nemo_jax.gibbs._start import init
from nemo_jax.gibbs._state import State
from nemo_jax.gibbs._sweep import log_density, step

__all__ = ["Problem", "State", "init", "log_density", "step"]
