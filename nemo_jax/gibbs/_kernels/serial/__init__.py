"""The kernels of the serial processes: for their parameters, and for their paths."""
