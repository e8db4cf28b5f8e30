"""Builders and runners for the tests. They read and write STAR and MRC files without the code under test."""
