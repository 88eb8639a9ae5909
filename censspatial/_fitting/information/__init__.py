"""The score and the information of the observed data, with their Monte Carlo errors."""
