"""Speed, calibration and real-data fit of `RiskDynamics`."""
