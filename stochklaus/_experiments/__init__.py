"""Experiments: each is a function for one run, and a summary of many."""
