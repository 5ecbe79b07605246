"""Where is the mass? Annealing, climbs and curvature."""
