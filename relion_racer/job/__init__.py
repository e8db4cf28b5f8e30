"""The job. Wires picks to windows, windows to centres and centres to outputs."""
