"""The model, its noise structures and priors, and builders for common systems."""
