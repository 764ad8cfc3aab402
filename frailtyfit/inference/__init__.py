"""Maximum likelihood, sampling, intervals and tests; Fit and Posterior."""
