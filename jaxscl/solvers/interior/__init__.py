"""A specialist for piecewise linear penalties and losses, with its own factors."""
