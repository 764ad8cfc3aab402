"""How forecasts fare when the form of the model is not known."""
