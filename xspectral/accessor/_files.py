"""Accessor methods: files."""


class FilesMethods:
    pass
