"""A user's function, parted by tracing into its code and its data."""
