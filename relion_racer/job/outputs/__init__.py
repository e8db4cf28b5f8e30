"""From the records to what the user gets: tables, advice and the report."""
