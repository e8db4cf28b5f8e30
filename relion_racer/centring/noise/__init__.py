"""The spectrum of the windows, and how they are whitened."""
