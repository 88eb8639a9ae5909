"""Answers about a site: averages over regions, excursion sets, trends, and where to sample next."""
