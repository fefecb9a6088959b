"""The review of training pairs, for shifts, exposure and other differences beyond noise."""
