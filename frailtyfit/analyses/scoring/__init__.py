"""How well a model predicts: concordance, the Brier score and cross-validation."""
