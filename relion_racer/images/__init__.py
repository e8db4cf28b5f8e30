"""From MRC files to windows. Knows pixels and ångströms, and no STAR labels."""
