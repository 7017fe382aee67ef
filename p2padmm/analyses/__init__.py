"""What a user can ask for: a regression, a first table or an optimisation problem."""
