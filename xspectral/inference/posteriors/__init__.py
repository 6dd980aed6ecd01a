"""What `reconstruct` and `conditional_sample` share: kriging, and draws around it."""
