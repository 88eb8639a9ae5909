"""The model: checked data, its trend, and its parameters."""
