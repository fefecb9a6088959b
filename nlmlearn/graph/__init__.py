"""The Numba layer: grids, edge weights, products, conjugate gradients, tiles and threads."""
