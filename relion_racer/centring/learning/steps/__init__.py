"""The E-step and the M-step, and the volumes that they fit."""
