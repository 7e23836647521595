"""One file a move. Each leaves the posterior invariant."""
