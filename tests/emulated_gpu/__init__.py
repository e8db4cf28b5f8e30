"""The real CuPy on a machine with no GPU. It needs gcc and g++, and the CuPy version that the extra `emulator` pins.

    PYTHONPATH=tests python -m emulated_gpu [--fault KIND] [--batch N] --o Job --in_parts particles.star --gpu 0

CuPy's own kernels are compiled for the host and run there; cuBLAS, cuFFT and Thrust are NumPy. That shows whether
the calls are right, and counts them. It shows no speed and no race, and is no run on a GPU.
"""
