"""Small tools with no science in them: checks, labels, progress, seeds and limits."""
