"""Time integration: the noise, the stepper and single runs."""
