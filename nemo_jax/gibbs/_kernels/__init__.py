"""The Markov kernels that a sweep is made of. `base` says what they have in common."""
