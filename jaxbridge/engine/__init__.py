"""The driver that all samplers share: batches, stages, blocks and devices."""
