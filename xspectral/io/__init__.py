"""Open files that xarray alone does not, and write results whole or not at all."""
