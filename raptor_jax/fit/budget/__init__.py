"""Find, fit and label within a budget of calls. Importance draws take the place of chains."""
