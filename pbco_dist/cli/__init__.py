"""What is behind the commands, and what they print."""
