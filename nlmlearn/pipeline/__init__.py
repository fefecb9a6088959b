"""A scene's way to its result: missing pixels, noise, tiles and Dask."""
