"""A user's density and where it lives, as a function of one flat vector."""
