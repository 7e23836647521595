"""Records become curves on a grid, in standardised units, on the host in float64."""
