"""From the files that the options name to a plan of the work."""
