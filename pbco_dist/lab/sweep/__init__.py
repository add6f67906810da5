"""A sweep from start to end. It returns results and prints nothing."""
