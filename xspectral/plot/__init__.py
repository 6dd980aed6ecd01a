"""Pictures of spectra. Matplotlib is optional, so it is imported only when one is drawn."""
