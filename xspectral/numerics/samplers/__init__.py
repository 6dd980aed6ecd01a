"""Linear maps from `Noise` to fields. `synthesis.planning` chooses and sets them up."""
