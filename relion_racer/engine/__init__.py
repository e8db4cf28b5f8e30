"""From images with picks, and settings, to a record of each pick. Knows no options, STAR files or report."""

WORKERS_MODULE = f"{__name__}.training"
"""With it, a worker has imported all that it will be asked to run."""
