"""Likelihoods, fits and reconstruction: labelled in, labelled out."""
