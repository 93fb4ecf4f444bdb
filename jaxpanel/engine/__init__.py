"""What a model must state, and the criteria that are minimised."""
