"""Arrays, pytrees and matrices. Nothing here knows of losses or penalties."""
