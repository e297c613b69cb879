"""Exit times too long for direct simulation."""
