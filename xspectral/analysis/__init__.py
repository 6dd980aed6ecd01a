"""Transforms, spectra and filters: labelled in, labelled out, one module per operation."""
