"""Accessor methods: storage."""


class StorageMethods:
    pass
