"""`racer_state/`: the fit and the finished images, in every format that a release has written."""
