"""Training, for both models: losses, objectives, batches, workers, validation and history."""
