"""Accessor methods: resampling."""


class ResamplingMethods:
    pass
