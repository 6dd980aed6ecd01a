"""Accessor methods: fields."""


class FieldsMethods:
    pass
