"""What the operations share: reading options, running an estimate, labelling it."""
