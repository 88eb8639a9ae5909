"""Maximum-likelihood geostatistics for measurements with non-detects."""
