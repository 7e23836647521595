"""One computation on many independent replicates, in the way that suits JAX's default device."""

import jax

from nemo_jax._chains.compiling.compile import options_for
from nemo_jax._chains.devices import platform


def mapped(function, shared=1):
    """Compiled. The first `shared` arguments are common, and the rest have a row a replicate.

    A CPU is fastest with one replicate at a time, and an accelerator with all at once.
    """

    def over(*arguments):
        def one(own):
            return function(*arguments[:shared], *own)

        rest = arguments[shared:]
        return jax.lax.map(one, rest) if platform() == "cpu" else jax.vmap(one)(rest)

    return jax.jit(over, compiler_options=options_for(platform()))
