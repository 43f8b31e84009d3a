"""Stress scenarios: shocks to a shard's rows and settings, of which no workload knows."""
