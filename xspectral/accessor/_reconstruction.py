"""Accessor methods: reconstruction."""


class ReconstructionMethods:
    pass
