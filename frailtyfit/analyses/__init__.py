"""Analyses built on forecasts: targeting, selection, health, sensitivity and simulation studies."""

import lazy_loader

# The package's own lazy loader looks these modules up as attributes.
__getattr__, _, _ = lazy_loader.attach(__name__, ["health", "selection", "targeting"])
