"""The measures that demographers read from a schedule of mortality."""
