"""Classifiers: from a field to its number of pulses and its wave numbers."""
