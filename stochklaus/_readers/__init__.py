"""Readers of the states, transects and rainfall that users bring."""
