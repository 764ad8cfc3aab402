"""Plots and the HTML report."""

import lazy_loader

# The package's own lazy loader looks this module up as an attribute.
__getattr__, _, _ = lazy_loader.attach(__name__, ["plot"])
