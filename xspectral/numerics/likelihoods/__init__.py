"""Gaussian and Whittle likelihoods, and the search for their maximum."""
