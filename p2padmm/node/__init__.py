"""A standing study: a node at each site stays up, and together they answer one request after another."""
