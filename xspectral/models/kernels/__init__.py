"""Models bound to a grid: plain numbers in the units of its axes and of the data.

A model is what users declare. `models.binding.bind` turns it into a `Kernel`, which is all that
sampling, spectra and inference see.
"""
