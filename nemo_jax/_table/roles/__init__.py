"""The columns that name a subject, a visit or an origin of time, and the covariates."""
