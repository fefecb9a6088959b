"""General machinery: SIMD vectors, compilation, matrix products, threads and memory."""
