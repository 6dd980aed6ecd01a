"""Maps from `Noise` to fields. `synthesis.planning` chooses the `Sampler`s and sets them up."""
