"""Status codes, noise, compilation and the batched rejection loop."""
