"""Deterministic analysis: linear theory, continuation, spectra and the Busse balloon."""
