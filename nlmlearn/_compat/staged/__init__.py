"""The cascade of model format 1, kept so that such models give the same results and can train."""
