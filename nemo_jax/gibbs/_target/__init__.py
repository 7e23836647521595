"""What is sampled: the data, the state, the priors and the likelihood."""
