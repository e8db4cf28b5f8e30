"""From a posterior to a shift and its expected error."""
