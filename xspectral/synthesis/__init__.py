"""Random fields: labelled in, labelled out, one module per operation."""
