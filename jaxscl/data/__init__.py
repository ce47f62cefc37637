"""Reading users' arrays and frames, and the layouts in which a data matrix is held."""
