"""A site's questions: how much, where, which way, and what next."""
