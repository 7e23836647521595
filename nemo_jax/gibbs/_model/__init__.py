"""What is sampled: the data and the priors, the unknowns, and their log density."""
