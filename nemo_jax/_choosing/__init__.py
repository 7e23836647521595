"""How the data settle what is "auto": the transform, the factors and the noise."""
