"""Back-tests: a model fitted to early follow-up, beside what was observed afterwards."""
