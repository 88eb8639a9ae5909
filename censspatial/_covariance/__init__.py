"""What a covariance is made of: factors, terms and noise, each with its own parameters."""
