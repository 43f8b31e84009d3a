"""Portfolio figures by simulation: importance-sampled paths, summed in batches."""
