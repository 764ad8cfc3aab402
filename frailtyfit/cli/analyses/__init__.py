"""The kinds of analysis that a model file can ask for, each as ``run(settings) -> Document``."""
