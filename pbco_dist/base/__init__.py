"""Errors, typed settings, random streams, archives, compilation and vector kernels."""
