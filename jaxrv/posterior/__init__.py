"""The one density: its coordinates, its priors, and the compiled kernel that integrates out the linear terms."""
