"""The trend: a formula or a matrix becomes the design matrix, at the data and at new sites."""
