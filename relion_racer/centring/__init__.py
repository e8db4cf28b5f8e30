"""From windows to centres. Knows arrays and pixels; knows no files, no RELION and no device.

The one convention: a shift is the vector from the pick to the particle's centre, as (row, column).
Where vectors are rotated, they are complex numbers, column + i row.
"""
