"""A site's table, as numbers."""
