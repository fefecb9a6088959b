"""Training in PyTorch, for machines with a GPU. The tests compare it with the package."""
