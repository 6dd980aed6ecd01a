"""Covariance models, beams and their algebra."""
