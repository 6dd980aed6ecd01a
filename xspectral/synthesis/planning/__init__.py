"""Choose a sampler for a kernel and set it up. Every limit here is a count of points or numbers.

So the choice, and with it the values, depend on neither the machine nor the chunks.
"""
