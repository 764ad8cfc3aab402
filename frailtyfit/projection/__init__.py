"""Interventions, assessments, targeting, costs and health measures."""

import lazy_loader

# The package's own lazy loader looks these modules up as attributes.
__getattr__, _, _ = lazy_loader.attach(
    __name__, ["dynamics", "health", "multistate", "selection", "targeting"]
)
