"""The page, as a live dashboard and as a report, and the files that `--out` writes."""
