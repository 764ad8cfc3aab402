"""Forecasts and simulations: what every family of models shares, and each one's solver."""

import lazy_loader

# The package's own lazy loader looks these modules up as attributes.
__getattr__, _, _ = lazy_loader.attach(__name__, ["dynamics", "multistate"])
