"""What loans owe through time, and the periods in which their obligors can default."""
