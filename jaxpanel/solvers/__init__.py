"""Internal: minimisers that run under jit and vmap. They know no econometrics."""
