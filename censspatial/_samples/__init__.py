"""Samples: what each row of a table says about the response."""
