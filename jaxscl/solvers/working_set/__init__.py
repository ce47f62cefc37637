"""A specialist for linear models on a CPU, with its own loops over columns."""
