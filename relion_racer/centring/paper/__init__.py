"""The published estimator, sCM. Knows nothing of the learned methods."""
