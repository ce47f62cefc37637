"""The metrics H. Each only proposes a target, and learns from the last step."""
