"""The pick files of RELION and of other pickers: where they are, what they say, and the ones that the job writes."""
