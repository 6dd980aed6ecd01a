"""Accessor methods: fields."""

from xspectral.accessor.binding import method
from xspectral.accessor.ensembles import sample_fields
from xspectral.synthesis.sample import sample


class FieldsMethods:
    sample = method(sample, sample_fields)
