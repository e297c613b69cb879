"""The ensemble runner: tasks, seeds, workers, progress, saving and resuming."""
