"""The experiments of D'Elia, De los Reyes and Miniguano-Trujillo, repeated."""
