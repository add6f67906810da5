"""One source of contexts and losses a file."""
