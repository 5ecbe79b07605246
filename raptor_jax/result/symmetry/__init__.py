"""What a result says and shows of a symmetric posterior."""
