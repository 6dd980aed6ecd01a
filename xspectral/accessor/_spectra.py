"""Accessor methods: spectra."""


class SpectraMethods:
    pass
