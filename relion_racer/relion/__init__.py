"""RELION's files and conventions. Knows its versions, signs and units, and no mathematics."""
