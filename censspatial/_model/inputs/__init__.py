"""What the covariance reads: coordinates, numbers, dates and labels."""
