"""The nearly mutually orthogonal (NeMO) process prior of Matuk, Herring and Dunson, on a grid.

Its density is that of independent Gaussian processes times exp(-Σ_{j<k} ⟨λ_j, λ_k⟩² / 2ν).
"""

from nemo_jax.process._process import Process

__all__ = ["Process"]
