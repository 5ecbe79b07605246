"""A target as compiled programs, and the counting, timing and progress about them."""
