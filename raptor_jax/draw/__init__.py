"""The two ways to use a fit: chains, and weighted quasi-random points."""
