"""Accessor methods: inference."""


class InferenceMethods:
    pass
