"""The kernels of Gaussian noise: its scale, changes over time, tails and subjects' scales."""
