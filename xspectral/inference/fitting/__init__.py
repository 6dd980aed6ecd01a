"""What `fit` and `loglikelihood` share: the unknowns, the evidence and the search."""
