"""`racer_state/`: the recipe and the finished images, in every format that a release has written."""
