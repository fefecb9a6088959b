"""Noise models, and how their parameters are estimated from images or measured from pairs."""
