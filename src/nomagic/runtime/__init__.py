"""Compilation, SIMD and threads: what every kernel stands on."""
