"""A model and data in; a log-likelihood and its derivatives out."""
