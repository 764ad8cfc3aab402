"""The models: survival, hazard and the survivors' mix for given parameters."""
