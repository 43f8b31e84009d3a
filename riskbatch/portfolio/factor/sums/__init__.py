"""What is added up over names, and its moments given the factor."""
