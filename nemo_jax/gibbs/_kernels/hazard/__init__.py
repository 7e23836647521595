"""The kernels of an event whose hazard reads the curves."""
