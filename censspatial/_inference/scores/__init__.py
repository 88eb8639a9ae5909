"""Under ``ranks``: draws of the rows' scores, and of the covariance's parameters with them."""
