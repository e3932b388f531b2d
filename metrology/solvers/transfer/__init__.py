"""A camera's transfer function from edges, over its field, and restoration with it."""
