"""Adler's over-relaxation, by which a normal draw leans to the far side of its mean."""

# The share of the way to the mean that is travelled again beyond it. Where scores pin the loadings,
# this speeds them by as much. More would slow their roughness.
OVERSHOOT = 0.6
SCATTER = (1 - OVERSHOOT**2) ** 0.5  # of the draw, as a share of its usual sd
