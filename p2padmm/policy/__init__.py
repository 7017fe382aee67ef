"""A site's own rules on what may leave it. `Guard` applies them, to all that a `Table` hands out."""
