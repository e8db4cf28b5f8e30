"""From images with picks, and settings, to a record of each pick. Knows no options, STAR files or report."""
