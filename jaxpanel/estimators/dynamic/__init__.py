"""GMM for dynamic models with additive unit effects."""
