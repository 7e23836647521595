"""The approximate fit of an event whose hazard reads the curves."""
