"""The law of a sum over names that are independent given a factor."""
