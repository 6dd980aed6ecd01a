"""Convolution and band-pass filters, with edges and gaps."""
