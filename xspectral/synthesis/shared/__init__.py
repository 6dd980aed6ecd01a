"""What the operations share: noise, the layout of an ensemble, and its labels."""
