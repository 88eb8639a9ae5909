"""What a fit leaves on disk: tables, rasters and the report."""
