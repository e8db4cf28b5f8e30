"""From class averages to a 3D map, and how far that can be believed."""
