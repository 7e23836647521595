"""The rules that choose a run's ceilings, moves, lengths and memory, each with its reason."""
