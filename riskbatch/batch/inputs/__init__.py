"""Whole inputs before any shard is computed: decoding, fingerprints, and checks across tables."""
