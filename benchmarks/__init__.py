"""Speed and quality beside peers, and the reproduction of the paper. Not part of the package."""
