"""How the data settle what is "auto": the transform, the bends, the factors and the noise."""
