"""Reinsurance: the terms of treaties, the claims that they leave, and what they pay."""
