"""The posterior over references, poses and shifts, in C and in array code."""
