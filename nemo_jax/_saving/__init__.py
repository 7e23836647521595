"""Saved fits: what files call things, how older ones are read, and the netCDF file itself."""
