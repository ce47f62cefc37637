"""Linear algebra and pytrees, which know nothing of losses."""
