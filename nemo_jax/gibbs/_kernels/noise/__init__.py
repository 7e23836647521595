"""The kernels of Gaussian noise: its scale, its changes over time, its tails and its correlation."""
