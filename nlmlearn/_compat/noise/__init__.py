"""The noise estimation of model formats 2 and 3, which such models still use."""
