"""Machinery that knows no graph: vectors, compiling, matrix products, threads and memory."""
