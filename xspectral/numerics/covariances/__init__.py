"""Covariance functions, their densities, and sums of those over aliases."""
