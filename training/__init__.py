"""Trains the presets that ship with nlmlearn: ``python -m training``."""
