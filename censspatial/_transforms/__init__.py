"""The scales on which a response can be modelled, one to a file."""
