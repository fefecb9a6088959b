"""Following patches from frame to frame of a film, and averaging along their paths."""
