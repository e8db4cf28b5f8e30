"""Devices, threads and MPI ranks. Knows how to map a function over images, and not what the function does."""
