"""The files that a fit leaves on disk: tables, GIS files and the HTML report."""
