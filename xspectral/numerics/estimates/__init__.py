"""Fourier estimates from data: segments, trends, tapers, rings and lags."""
