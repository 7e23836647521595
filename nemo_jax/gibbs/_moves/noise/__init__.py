"""The moves of Gaussian noise: its scale, its changes over time, its tails and its correlation."""
