"""The Gaussian mixture: densities, regions and slices; EM; bridge sampling."""
