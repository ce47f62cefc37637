"""One loop and one step rule, with a metric for each solver."""
