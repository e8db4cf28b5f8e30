"""The working grid, the basis in which references are held, and their poses."""
