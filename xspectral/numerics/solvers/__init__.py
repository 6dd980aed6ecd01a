"""Solve with covariance matrices that are never formed."""
