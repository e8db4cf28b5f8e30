"""logfile.pdf: what the job did, in words and pictures."""
