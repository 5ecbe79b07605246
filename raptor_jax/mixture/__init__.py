"""The Gaussian mixture: densities, regions and slices; online EM; classical EM."""
