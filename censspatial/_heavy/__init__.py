"""The model with t noise, whose likelihood is an integral over the field at every row."""
